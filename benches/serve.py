"""Times a one-row prediction from a running `dgp serve` against one from a new process.

Needs psycopg (tests/clients/requirements.txt). Prints one line of JSON.
"""

import argparse
import json
import math
import os
import random
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg

QUERY = "SELECT predicted_y FROM predict(bench, (SELECT 0.3 AS a, -0.7 AS b, 1.1 AS c, 0.2 AS d))"
# The caller's own scheduler, warehouse or password must not take part.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("DGP_")}


def write_table(path: Path, rows: int) -> None:
    chance = random.Random(0)
    with path.open("w") as file:
        file.write("a,b,c,d,y\n")
        for _ in range(rows):
            a, b, c, d = (chance.uniform(-2, 2) for _ in range(4))
            y = math.sin(3 * a) + b * math.cos(2 * c) + 0.5 * d + chance.gauss(0, 0.1)
            file.write(f"{a},{b},{c},{d},{y}\n")


def run(dgp: Path, folder: Path, *arguments: str) -> str:
    command = [str(dgp), "--quiet", "--format", "json", *arguments]
    return subprocess.check_output(command, cwd=folder, env=ENVIRONMENT, text=True)


@contextmanager
def serving(dgp: Path, folder: Path) -> Iterator[str]:
    """Yields the server's URL."""
    command = [str(dgp), "serve", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as server:
        try:
            announcement = server.stderr.readline() if server.stderr else ""
            url = re.search(r"postgresql://\S+", announcement)
            if not url:
                raise SystemExit(f"the server did not start: {announcement}")
            yield url.group()
        finally:
            server.terminate()


def measure(predict: Callable[[], float], repeats: int) -> tuple[float, float]:
    """The answer and the median milliseconds, after one run that warms whatever can be warm."""
    answer, times = predict(), []
    for _ in range(repeats):
        start = time.perf_counter()
        predict()
        times.append(1000 * (time.perf_counter() - start))
    return answer, statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dgp", type=Path, required=True, help="the program, built for release")
    parser.add_argument("--rows", type=int, default=20_000, help="training rows")
    parser.add_argument("--repeats", type=int, default=30, help="timed predictions of each kind")
    options = parser.parse_args()
    dgp = options.dgp.resolve()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_table(folder / "table.csv", options.rows)
        run(dgp, folder, "train", "table.csv", "--target", "y", "--model", "bench")
        cold, cold_ms = measure(
            lambda: json.loads(run(dgp, folder, "sql", "-c", QUERY))["predicted_y"], options.repeats
        )
        with serving(dgp, folder) as url, psycopg.connect(url, autocommit=True) as connection:
            served, served_ms = measure(lambda: connection.execute(QUERY).fetchall()[0][0], options.repeats)
    if not math.isclose(cold, served, rel_tol=1e-9):
        raise SystemExit(f"the answers differ: {cold} from a new process, {served} from the server")
    figures = {"cold_ms": cold_ms, "served_ms": served_ms, "ratio": cold_ms / served_ms}
    print(json.dumps({"rows": options.rows} | {name: round(value, 2) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
