"""Converts a CSV of a million rows to Parquet, against DuckDB inferring its types from every row."""

import statistics
import sys
import time

import duckdb
from common import dgp, publish, scratch_folder

ROWS = 1_000_000
ROUNDS = 5
COLUMNS = {
    "id": "i",
    "count": "hash(i, 1) % 1000",
    "price": "round(hash(i, 2) % 10000000 / 100, 2)",
    "ratio": "hash(i, 3) / 1.8e19",
    "reading": "CASE WHEN i % 20 > 0 THEN round(sin(i), 4) END",
    "day": "DATE '2020-01-01' + (hash(i, 4) % 1500)::INT",
    "seen": "TIMESTAMP '2024-01-01' + to_seconds(hash(i, 5) % 30000000)",
    "city": "['Lisbon', 'Zürich', 'New York', 'Paris, 5e'][(hash(i, 6) % 4)::INT + 1]",
    "shop": "'shop ' || hash(i, 7) % 5000",
    "open": "hash(i, 8) % 2 = 0",
}


def convert_with_duckdb(source: str) -> tuple[float, float]:
    start, cpu = time.perf_counter(), time.process_time()
    duckdb.connect().execute(
        "COPY (FROM read_csv(?, sample_size = -1)) TO 'theirs.parquet' (COMPRESSION zstd)", [source]
    )
    return time.perf_counter() - start, time.process_time() - cpu


def convert_with_dgp(source: str) -> tuple[float, float]:
    run = dgp("sql", "-c", f"COPY (FROM '{source}') TO 'ours.parquet'")
    return run.seconds, run.cpu_seconds


def compare(name: str, columns: dict[str, str]) -> list[str]:
    values = ", ".join(f'{value} AS "{column}"' for column, value in columns.items())
    duckdb.execute(f"COPY (SELECT {values} FROM range({ROWS}) AS t(i)) TO 'rows.csv'")
    rounds = [(*convert_with_dgp("rows.csv"), *convert_with_duckdb("rows.csv")) for _ in range(ROUNDS)]
    if duckdb.execute("FROM 'ours.parquet' EXCEPT ALL FROM 'theirs.parquet'").fetchall():
        sys.exit("the two programs read different rows")
    ours, our_cpu, theirs, their_cpu = map(statistics.median, zip(*rounds, strict=True))
    times = [f"{ours:.2f} / {theirs:.2f}", f"{ours / theirs:.2f}"]
    return [name, *times, f"{our_cpu:.2f} / {their_cpu:.2f}", f"{our_cpu / their_cpu:.2f}"]


def main() -> None:
    floats = {f"x{column}": f"hash(i, {column}) / 1.8e19" for column in range(9)}
    table = [compare("ten of mixed types", COLUMNS), compare("nine of floats", floats)]
    header = ["columns", "seconds, dgp / DuckDB", "ratio", "CPU seconds", "ratio"]
    publish("performance.md", "reading", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
