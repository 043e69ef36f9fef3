"""Scores large files under --memory-limit 1GB."""

from common import dgp, publish, scratch_folder, simulate, sql

# The training rows, the options, and the numbers of rows to score.
CASES: dict[str, tuple[int, dict[str, object], list[int]]] = {
    "local": (50_000, {}, [1_000_000, 10_000_000]),
    "rbcm": (2048, {"expert_rows": 128}, [2_000_000]),
}


def main() -> None:
    table = []
    for method, (training_rows, options, sizes) in CASES.items():
        dgp(
            "train", simulate("train.parquet", training_rows), target="y", model="m", method=method, **options
        )
        for rows in sizes:
            file = simulate("rows.parquet", rows, seed=1)
            run = dgp("predict", file, model="m", output="scored.parquet", memory_limit="1GB")
            scored = sql("SELECT count(predicted_y) AS n FROM 'scored.parquet'")[0]["n"]
            table.append([f"`{method}`", f"{scored:,}", f"{run.seconds:.1f}", f"{run.peak_mib:,.0f}"])
    publish("performance.md", "memory", ["method", "rows scored", "seconds", "peak MiB"], table)


if __name__ == "__main__":
    with scratch_folder():
        main()
