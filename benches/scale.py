"""Trains on 2^24 rows and on a tenth of them, and scores a sample, under --memory-limit 1GB."""

import argparse
import os
import subprocess
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path

from cluster import Process, cluster
from common import Run, dgp, publish, scratch_folder, simulate

METHODS: dict[str, dict[str, object]] = {"rbcm": {"expert_rows": 128}, "local": {}}
SAMPLE = 100
HEADER = [
    "rows",
    "train, s",
    "evaluations",
    f"score {SAMPLE} rows, s",
    "time over a tenth's",
    "peak MiB",
    "temporary bytes a row",
    "RMSE",
]


def peak_bytes(folders: list[Path], work: Future[Run]) -> int:
    peak = 0
    while not wait([work], timeout=0.5).done:
        # It fails for a file that goes while it counts, and still prints the rest.
        usage = subprocess.run(["du", "-sbc", *folders], capture_output=True, text=True, check=False)
        peak = max(peak, int(usage.stdout.split()[-2]))
    return peak


def peak_mib(process: Process) -> float:
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--rows", type=int, default=2**24)
    parser.add_argument("--executors", type=int, default=0, help="of one thread each; none runs embedded")
    arguments = parser.parse_args()
    method, sample = arguments.method, simulate("sample.parquet", SAMPLE, seed=1)
    totals, table, temporary = [], [], Path("temporary").resolve()
    temporary.mkdir()
    os.environ["TMPDIR"] = str(temporary)
    for rows in [arguments.rows // 10, arguments.rows]:
        file, options = simulate("rows.parquet", rows), {"model": "m", "memory_limit": "1GB"}
        with ExitStack() as nodes, ThreadPoolExecutor(1) as pool:
            executors: list[Process] = []
            if arguments.executors:
                started = cluster(arguments.executors, "--memory-limit=1GB")
                options["scheduler"], executors = nodes.enter_context(started)
            training = pool.submit(
                dgp, "train", file, target="y", method=method, **options, **METHODS[method]
            )
            disk, train = peak_bytes([temporary, Path("models/_scratch")], training), training.result()
            score = dgp("evaluate", sample, **options)
            peak = max(train.peak_mib, score.peak_mib, *map(peak_mib, executors))
        totals.append(train.seconds + score.seconds)
        steps = dgp("models", "show", "m").rows[0]["evaluations"]
        times = [f"{train.seconds:.0f}", steps, f"{score.seconds:.1f}", f"{totals[-1] / totals[0]:.1f}"]
        table.append(
            [f"{rows:,}", *times, f"{peak:,.0f}", f"{disk / rows:.0f}", f"{score.rows[0]['rmse']:.3f}"]
        )
    publish("performance.md", f"scale {method}", HEADER, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
