"""Scores 2 million rows into a file under --memory-limit 1GB."""

from common import dgp, publish, scratch_folder, simulate, sql


def main() -> None:
    train, rows, table = simulate("train.parquet", 2048), simulate("rows.parquet", 2_000_000, seed=1), []
    for method in ["local", "rbcm"]:
        dgp("train", train, target="y", model="m", method=method, expert_rows=128)
        run = dgp("predict", rows, model="m", output="scored.parquet", memory_limit="1GB")
        scored = sql("SELECT count(predicted_y) AS n FROM 'scored.parquet'")[0]["n"]
        table.append([f"`{method}`", f"{scored:,}", f"{run.peak_mib:,.0f}"])
    publish("performance.md", "memory", ["method", "rows scored", "peak MiB"], table)


if __name__ == "__main__":
    with scratch_folder():
        main()
