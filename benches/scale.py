"""Trains on 2^24 rows and on a tenth of them, and scores a sample, under --memory-limit 1GB."""

import argparse

from common import dgp, publish, scratch_folder, simulate

METHODS: dict[str, dict[str, object]] = {"rbcm": {"expert_rows": 128}, "local": {}}
SAMPLE = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2**24)
    most = parser.parse_args().rows
    tables = {rows: simulate(f"{rows}.parquet", rows) for rows in [most // 10, most]}
    sample, table = simulate("sample.parquet", SAMPLE, seed=1), []
    for method, options in METHODS.items():
        totals = []
        for rows, file in tables.items():
            train = dgp("train", file, target="y", model=method, method=method, memory_limit="1GB", **options)
            score = dgp("evaluate", sample, model=method, memory_limit="1GB")
            totals.append(train.seconds + score.seconds)
            steps, peak = (
                dgp("models", "show", method).rows[0]["evaluations"],
                max(train.peak_mib, score.peak_mib),
            )
            times = [f"{train.seconds:.0f}", steps, f"{score.seconds:.1f}", f"{totals[-1] / totals[0]:.1f}"]
            table.append([f"`{method}`", f"{rows:,}", *times, f"{peak:,.0f}", f"{score.rows[0]['rmse']:.3f}"])
            print(table[-1], flush=True)
    header = [
        "method",
        "rows",
        "train, s",
        "evaluations",
        f"score {SAMPLE} rows, s",
        "time over a tenth's",
        "peak MiB",
        "RMSE",
    ]
    publish("performance.md", "scale", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
