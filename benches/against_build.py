"""Compares this build with an earlier one on airline: training, scoring, storage, and one row from the server."""

import argparse
import statistics
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import psycopg
import serve
from common import DATA, DGP, measure, publish, scratch_folder

TRAIN, TEST = DATA / "airline/train.parquet", DATA / "airline/test.parquet"
ROUNDS = 3


def by_turns(builds: list[Path], work: Callable[[Path, str], float], rounds: int = ROUNDS) -> list[float]:
    """Each build's median. `work` gets the build and the name of its model."""
    turns = [[work(build, f"m{number}") for number, build in enumerate(builds)] for _ in range(rounds)]
    return [statistics.median(values) for values in zip(*turns, strict=True)]


def train(build: Path, model: str) -> float:
    measure([build, "sql", "-c", f"DROP MODEL IF EXISTS {model}", "--quiet"])
    return measure([build, "train", TRAIN, "--target=delay", f"--model={model}", "--quiet"]).seconds


def score(build: Path, model: str) -> float:
    return measure([build, "predict", TEST, f"--model={model}", "--output=scored.parquet", "--quiet"]).seconds


def stored_mib(_: Path, model: str) -> float:
    return sum(file.stat().st_size for file in Path("models", model).rglob("*") if file.is_file()) / 2**20


def served_ms(builds: list[Path]) -> list[float]:
    row = measure([DGP, "sql", "-c", f"SELECT * FROM '{TEST}' LIMIT 1", "--format=json"]).rows[0]
    values = ", ".join(f"{value} AS {name}" for name, value in row.items())
    with ExitStack() as servers:
        urls = {build: servers.enter_context(serve.serving(build, Path.cwd())) for build in builds}

        def ask(build: Path, model: str) -> float:
            query = f"SELECT predicted_delay FROM predict({model}, (SELECT {values}))"
            with psycopg.connect(urls[build], autocommit=True) as connection:
                return serve.measure(lambda: connection.execute(query).fetchall()[0][0], 200)[1]

        return by_turns(builds, ask, 7)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the earlier program, built for release")
    builds = [parser.parse_args().earlier.resolve(), Path(DGP).resolve()]
    with scratch_folder():
        results = {
            "training, s": by_turns(builds, train),
            "scoring 100,000 rows into Parquet, s": by_turns(builds, score),
            "the model, MiB": by_turns(builds, stored_mib, 1),
            "a repeated one-row prediction from the server, ms": served_ms(builds),
        }
    table = [[work, f"{old:.3g}", f"{new:.3g}", f"{old / new:.2f}"] for work, (old, new) in results.items()]
    publish("performance.md", "against build", ["airline", "earlier", "this", "ratio"], table)


if __name__ == "__main__":
    main()
