"""Scores large files under --memory-limit 1GB."""

import statistics

from common import Run, dgp, publish, require_scored, scratch_folder, simulate

ROUNDS = 3
# The training rows, the options, and the numbers of rows to score.
CASES: dict[str, tuple[int, dict[str, object], list[int]]] = {
    "local": (50_000, {}, [1_000_000, 10_000_000]),
    "rbcm": (2048, {"expert_rows": 128}, [2_000_000]),
}


def score(file: str, rows: int) -> Run:
    run = dgp("predict", file, model="m", output="scored.parquet", memory_limit="1GB")
    require_scored("scored.parquet", rows)
    return run


def main() -> None:
    table = []
    for method, (training_rows, options, sizes) in CASES.items():
        dgp(
            "train", simulate("train.parquet", training_rows), target="y", model="m", method=method, **options
        )
        files = [simulate(f"rows-{rows}.parquet", rows, seed=1) for rows in sizes]
        # A machine's speed drifts, so the sizes take turns.
        rounds = [[score(file, rows) for file, rows in zip(files, sizes, strict=True)] for _ in range(ROUNDS)]
        for rows, runs in zip(sizes, zip(*rounds, strict=True), strict=True):
            seconds, peak = statistics.median(run.seconds for run in runs), max(run.peak_mib for run in runs)
            table.append([f"`{method}`", f"{rows:,}", f"{seconds:.1f}", f"{peak:,.0f}"])
    publish("performance.md", "memory", ["method", "rows scored", "seconds", "peak MiB"], table)


if __name__ == "__main__":
    with scratch_folder():
        main()
