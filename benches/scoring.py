"""The cost of scoring: in bulk against the machine's matrix multiply, and of one row from a cold process."""

import os
import subprocess
import timeit
from pathlib import Path

import numpy as np
from common import DATA, DGP, dgp, first_rows, one_core_rates, publish, scratch_folder, sql

TRAIN, TEST = DATA / "airline/train.parquet", DATA / "airline/test.parquet"
CORES = os.cpu_count() or 1
# A `local` row meets four experts, each with two triangular products.
NEIGHBOURS, EXPERT_ROWS = 4, 1024
ACCURACY = """
SELECT sqrt(avg(power(delay - predicted_delay, 2))) AS rmse,
       avg(ln(sqrt(2 * pi()) * predicted_delay_std)
           + power((delay - predicted_delay) / predicted_delay_std, 2) / 2) AS nlpd,
       avg(CAST(delay BETWEEN predicted_delay_lower AND predicted_delay_upper AS INT)) AS coverage
FROM 'scored.parquet'"""


def bytes_read(*arguments: str) -> int:
    """Linux adds what a child has read to the count of the process that waits for it."""

    def count() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    before = count()
    subprocess.run([DGP, *arguments, "--quiet"], check=True, stdout=subprocess.DEVNULL)
    return count() - before


def matmul_rate() -> float:
    """Flops a second on all cores: the better of faer's best run and that of NumPy's BLAS."""
    square = np.ones((2048, 2048))
    blas = 2 * 2048**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=10))
    faer = CORES * float(one_core_rates()[0]["matmul_gflops"]) * 1e9
    print(f"matrix multiply, GFLOPS: BLAS {blas / 1e9:.0f}, faer {faer / 1e9:.0f}", flush=True)
    return max(blas, faer)


def seconds_to_score(table: object, model: str, repeats: int = 1) -> float:
    return min(dgp("predict", table, model=model, output="scored.parquet").seconds for _ in range(repeats))


def local_row(rows: int, machine: float) -> list[object]:
    model = f"local{rows}"
    dgp("train", first_rows(TRAIN, rows, "train.parquet"), target="delay", model=model)
    experts = dgp("models", "show", model).rows[0]["experts"]
    one, bulk = seconds_to_score("one.parquet", model, 5), seconds_to_score(TEST, model)
    print(model, sql(ACCURACY), flush=True)
    # Twice the rows meet the same experts, so the difference is the cost of the rows alone.
    marginal = (seconds_to_score("twice/", model) - bulk) / 100_000
    flops = 100_000 * NEIGHBOURS * 2 * EXPERT_ROWS**2 + experts * 2 * EXPERT_ROWS**3 / 3
    stored = sum(file.stat().st_size for file in Path("models", model).rglob("*") if file.is_file())
    read = bytes_read("predict", "one.parquet", "--model", model)
    timing = [
        f"{bulk:.1f}",
        f"{marginal * 1e6:.0f}",
        f"{flops / bulk / machine:.0%}",
        f"{one * 1e3:.0f}",
        f"{one / bulk:.2%}",
    ]
    return [f"`local`, {rows:,}", *timing, f"{read / 2**20:.2f} of {stored / 2**20:.0f}"]


def rbcm_row(machine: float) -> list[object]:
    experts, size = 16, 512
    table = first_rows(TRAIN, experts * size, "train.parquet")
    dgp("train", table, target="delay", model="rbcm", method="rbcm", experts=experts)
    bulk = seconds_to_score(TEST, "rbcm")
    return [
        f"`rbcm`, {experts * size:,}",
        f"{bulk:.1f}",
        "",
        f"{100_000 * experts * size**2 / bulk / machine:.0%}",
        "",
        "",
        "",
    ]


def main() -> None:
    machine = matmul_rate()
    first_rows(TEST, 1, "one.parquet")
    for copy in "ab":
        first_rows(TEST, 100_000, f"twice/{copy}.parquet")
    header = ["model, training rows", "100,000 rows, s", "each further row, µs", "fraction of matmul rate"]
    header += ["one row, ms", "one over 100,000", "MiB read for one row"]
    publish(
        "performance.md",
        "scoring",
        header,
        [local_row(70_000, machine), local_row(700_000, machine), rbcm_row(machine)],
    )


if __name__ == "__main__":
    with scratch_folder():
        main()
