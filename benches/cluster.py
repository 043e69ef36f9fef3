"""What a cluster costs: an optimiser step and a trivial job on one-thread executors, against the embedded engine."""

import statistics
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from common import DGP, dgp, publish, scratch_folder, simulate, step_seconds


@contextmanager
def node(ready: str, *arguments: str) -> Iterator[str]:
    """Starts a scheduler or an executor, and yields the rest of the line in which it says that it is ready."""
    with subprocess.Popen([DGP, *arguments, "--port=0"], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield next(line for line in process.stderr or [] if ready in line).split(ready)[1].strip()
        finally:
            process.terminate()


@contextmanager
def cluster(executors: int) -> Iterator[str]:
    with ExitStack() as nodes:
        url = nodes.enter_context(node("listening on ", "scheduler"))
        for _ in range(executors):
            nodes.enter_context(node("registered", "executor", f"--scheduler={url}", "--threads=1"))
        yield url


def step(**engine: object) -> float:
    dgp(
        "train",
        "rows.parquet",
        target="y",
        model="m",
        method="rbcm",
        expert_rows=512,
        max_iterations=1,
        **engine,
    )
    return min(step_seconds("m"))


def round_trip(**engine: object) -> float:
    """An optimiser step on 16 rows: a job of two stages with nothing to compute."""
    dgp("train", "few.parquet", target="y", model="m", method="rbcm", experts=2, **engine)
    return statistics.median(step_seconds("m"))


def main() -> None:
    simulate("rows.parquet", 2_000_000)
    simulate("few.parquet", 16)
    embedded, embedded_trip = step(threads=2), round_trip(threads=2)
    with cluster(2) as url:
        two, two_trip = step(scheduler=url), round_trip(scheduler=url)
    with cluster(1) as url:
        one = step(scheduler=url)
    table = [
        [
            "a step, two executors over embedded on two threads",
            f"{two:.2f} s / {embedded:.2f} s",
            f"{two / embedded:.2f}",
        ],
        ["a step, one executor over two", f"{one:.2f} s / {two:.2f} s", f"{one / two:.2f}"],
        [
            "a trivial job, cluster over embedded",
            f"{two_trip * 1e3:.2f} ms / {embedded_trip * 1e3:.2f} ms",
            f"{two_trip / embedded_trip:.1f}",
        ],
    ]
    publish("performance.md", "cluster", ["comparison", "times", "ratio"], table)


if __name__ == "__main__":
    with scratch_folder():
        main()
