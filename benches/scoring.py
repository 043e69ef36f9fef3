"""The cost of scoring from a cold process: in bulk, and of one row."""

import subprocess
from pathlib import Path

from common import DATA, DGP, dgp, first_rows, publish, scratch_folder

TRAIN, TEST = DATA / "airline/train.parquet", DATA / "airline/test.parquet"
REPEATS = 3


def bytes_read(*arguments: str) -> int:
    """Linux adds what a child has read to the count of the process that waits for it."""

    def count() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    before = count()
    subprocess.run([DGP, *arguments, "--quiet"], check=True, stdout=subprocess.DEVNULL)
    return count() - before


def seconds_to_score(table: object, model: str) -> float:
    return min(dgp("predict", table, model=model, output="scored.parquet").seconds for _ in range(REPEATS))


def measure_model(method: str, rows: int) -> list[object]:
    model = f"{method}{rows}"
    dgp("train", first_rows(TRAIN, rows, "train.parquet"), target="delay", model=model, method=method)
    one, bulk = seconds_to_score("one.parquet", model), seconds_to_score(TEST, model)
    stored = sum(file.stat().st_size for file in Path("models", model).rglob("*") if file.is_file())
    read = bytes_read("predict", "one.parquet", "--model", model)
    sizes = [f"{read / 2**20:.2f}", f"{stored / 2**20:.3g}"]
    return [f"`{method}`, {rows:,}", f"{bulk:.2f}", f"{one * 1e3:.0f}", *sizes]


def main() -> None:
    first_rows(TEST, 1, "one.parquet")
    header = ["model, training rows", "100,000 rows, s", "one row, ms", "MiB read for one row", "MiB stored"]
    table = [measure_model("local", 70_000), measure_model("local", 700_000), measure_model("rbcm", 8192)]
    publish("performance.md", "scoring", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
