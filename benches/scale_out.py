"""Scores a folder into a folder on one executor and on two, each with one thread, and measures the driver."""

import statistics

from cluster import cluster
from common import Run, dgp, publish, require_scored, scratch_folder, simulate

FILES = 8
SMALL, LARGE = 1_000_000, 10_000_000
ROUNDS = 3


def score(rows: int, executors: int) -> Run:
    with cluster(executors, "--memory-limit=1GB") as (url, _):
        run = dgp("predict", f"rows-{rows}/", model="m", output="scored/", scheduler=url, memory_limit="1GB")
    require_scored("scored/", rows)
    return run


def line(rows: int, executors: int, runs: list[Run], alone: float | None = None) -> list[object]:
    seconds = statistics.median(run.seconds for run in runs)
    driver = [f"{max(run.cpu_seconds for run in runs):.2f}", f"{max(run.peak_mib for run in runs):.0f}"]
    return [f"{rows:,}", executors, f"{seconds:.1f}", f"{alone / seconds:.2f}" if alone else "", *driver]


def main() -> None:
    dgp("train", simulate("train.parquet", 50_000), target="y", model="m")
    for rows in [SMALL, LARGE]:
        for file in range(FILES):
            simulate(f"rows-{rows}/{file}.parquet", rows // FILES, seed=1 + file)
    one, two = map(list, zip(*[(score(SMALL, 1), score(SMALL, 2)) for _ in range(ROUNDS)], strict=True))
    alone = statistics.median(run.seconds for run in one)
    table = [line(SMALL, 1, one), line(SMALL, 2, two, alone), line(LARGE, 2, [score(LARGE, 2)])]
    header = ["rows", "executors", "seconds", "times one executor", "driver's CPU, s", "driver's peak MiB"]
    publish("performance.md", "scale out", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
