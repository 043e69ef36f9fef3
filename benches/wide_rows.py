"""Scores 1 GB of wide rows on two executors under --memory-limit 256MB, and reports their peak memory."""

import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from cluster import Process, cluster
from common import dgp, publish, scratch_folder, simulate

TABLE_BYTES = 10**9
FILES = 4
ROW_GROUP_BYTES = 32 << 20


def write_table(row_bytes: int) -> int:
    """Saves random features beside one column of random bytes."""
    random, rows = np.random.default_rng(0), TABLE_BYTES // FILES // row_bytes
    Path("wide").mkdir(exist_ok=True)
    for file in range(FILES):
        columns = {f"x{column}": random.uniform(-1, 1, rows) for column in range(8)}
        table = pa.table(columns | {"payload": [random.bytes(row_bytes) for _ in range(rows)]})
        group = ROW_GROUP_BYTES // row_bytes
        pq.write_table(table, f"wide/{file}.parquet", row_group_size=group, use_dictionary=False)
    return rows * FILES


def peak_mib(process: Process) -> float:
    (kib,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(kib) / 1024


def main() -> None:
    dgp("train", simulate("train.parquet", 512), target="y", model="m", method="rbcm", expert_rows=128)
    table = []
    for row_bytes in [2_000, 20_000]:
        # A child's peak starts at its parent's, so the table is made in another process.
        with ProcessPoolExecutor(1) as writer:
            rows = writer.submit(write_table, row_bytes).result()
        options = {"model": "m", "output": "scored.parquet", "memory_limit": "256MB"}
        embedded = dgp("predict", "wide", **options).peak_mib
        with cluster(2, "--memory-limit=256MB") as (url, executors):
            driver = dgp("predict", "wide", scheduler=url, **options).peak_mib
            peaks = [max(map(peak_mib, executors)), driver, embedded]
        table.append([f"{rows:,}", f"{row_bytes:,}", *(f"{peak:,.0f}" for peak in peaks)])
    header = ["rows", "bytes a row", "largest executor, MiB", "driver, MiB", "embedded, MiB"]
    publish("performance.md", "wide rows", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
