"""Many series and one long one: the time and the memory, and whether a cluster gives the same forecasts."""

from cluster import cluster
from common import Run, dgp, publish, scratch_folder, sql

LIMIT = "1GB"


def noise(seed: int) -> str:
    return f"(gp_hash(gp_point(value), 0, {seed}) / 4.611686e18 - 1)"


def many(count: int) -> str:
    """Saves series of 200 days, each with a level, a slope and a weekly pattern, in the order of the days."""
    item, day = f"(value % {count})", f"(value / {count})"
    usual = f"(5 + {item} % 90) * (1 + 0.3 * sin(2 * pi() * {day} / 7 + {item} % 3) + {item} % 5 * {day} / 1000.0)"
    columns = f"{item} AS item, CAST(CAST(20000 + {day} AS INT) AS DATE) AS t, {usual} * (1 + 0.2 * {noise(0)}) AS y"
    sql(f"COPY (SELECT {columns} FROM generate_series(0, {200 * count - 1})) TO 'many-{count}.parquet'")
    return f"many-{count}.parquet"


def train_and_forecast(data: str, output: str, **engine: object) -> list[Run]:
    keys = {"series": "item"} if data.startswith("many") else {}
    return [
        dgp("train", data, target="y", time="t", model="m", memory_limit=LIMIT, **keys, **engine),
        dgp("forecast", model="m", horizon=28, output=output, memory_limit=LIMIT, **engine),
    ]


def seconds(runs: list[Run]) -> float:
    return sum(run.seconds for run in runs)


def line(name: str, runs: list[Run], against: str) -> list[str]:
    return [
        name,
        *(f"{run.seconds:.1f}" for run in runs),
        f"{max(run.peak_mib for run in runs):.0f}",
        against,
    ]


def main() -> None:
    minutes = (
        f"to_timestamp_seconds(1600000000 + 60 * value) AS t, sin(2 * pi() * value / 1440) + {noise(1)} AS y"
    )
    table = []
    for name in ["long.parquet", "long.csv"]:
        sql(f"COPY (SELECT {minutes} FROM generate_series(1, 1000000)) TO '{name}'")
        reading = dgp("sql", "-c", f"COPY (SELECT * FROM '{name}') TO 'copy.parquet'").seconds
        runs = train_and_forecast(name, "next.parquet")
        against = f"{seconds(runs) / reading:.1f} times a copy's {reading:.2f} s"
        table.append(line(f"1 series of a million minutes, `{name[4:]}`", runs, against))

    few, data = train_and_forecast(many(10_000), "few.parquet"), many(100_000)
    embedded = train_and_forecast(data, "embedded.parquet")
    table.append(line("10,000 series of 200 days", few, ""))
    table.append(line("100,000", embedded, f"{seconds(embedded) / seconds(few):.1f} times 10,000's"))
    print(table, flush=True)
    with cluster(2, f"--memory-limit={LIMIT}") as (url, _):
        distributed = train_and_forecast(data, "cluster.parquet", scheduler=url)
    same = sql(
        "SELECT count(*) AS n FROM (SELECT * FROM 'embedded.parquet' INTERSECT SELECT * FROM 'cluster.parquet')"
    )[0]["n"]
    if same != 28 * 100_000:
        raise SystemExit(f"only {same} forecasts are the same on the cluster")
    table.append(line("100,000, on two one-thread executors", distributed, "the very same forecasts"))
    header = ["table", "training seconds", "forecasting", "driver's peak MiB", "against"]
    publish("performance.md", "series scale", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
