"""What a cluster costs: an optimiser step and a trivial job on one-thread executors, against the embedded engine."""

import statistics
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from common import DGP, dgp, publish, scratch_folder, simulate, step_seconds

Process = subprocess.Popen[str]


@contextmanager
def node(ready: str, *arguments: str) -> Iterator[tuple[str, Process]]:
    """Starts a scheduler or an executor. Yields the rest of the line that says it is ready, and its process."""
    with subprocess.Popen([DGP, *arguments, "--port=0"], stderr=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stderr or [] if ready in line)
            # A full pipe would stop the process at its next log line.
            threading.Thread(target=list, args=[process.stderr], daemon=True).start()
            yield line.split(ready)[1].strip(), process
        finally:
            process.terminate()


@contextmanager
def cluster(executors: int, *flags: str) -> Iterator[tuple[str, list[Process]]]:
    """Yields the scheduler's URL, and the executors."""
    with ExitStack() as nodes:
        url, _ = nodes.enter_context(node("listening on ", "scheduler"))
        arguments = ["executor", f"--scheduler={url}", "--threads=1", *flags]
        yield url, [nodes.enter_context(node("registered", *arguments))[1] for _ in range(executors)]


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


def round_trips(url: str) -> list[float]:
    """An optimiser step on 16 rows, which has nothing to compute: on the cluster, and embedded, by turns."""
    times: dict[str, list[float]] = {"scheduler": [], "threads": []}
    for option, value in 5 * [("scheduler", url), ("threads", "2")]:
        dgp("train", "few.parquet", target="y", model="m", method="rbcm", experts=2, **{option: value})
        times[option] += step_seconds("m")
    return [statistics.median(seconds) for seconds in times.values()]


def delay_of_a_kill(url: str, victim: Process) -> float:
    """How much longer training takes when one of two executors is killed in the middle of it."""
    options: dict[str, object] = {"target": "y", "model": "m", "method": "rbcm", "expert_rows": 128}
    calm = dgp("train", "some.parquet", scheduler=url, **options).seconds
    threading.Timer(calm / 2, victim.kill).start()
    return dgp("train", "some.parquet", scheduler=url, **options).seconds - calm


def main() -> None:
    simulate("rows.parquet", 2_000_000)
    simulate("some.parquet", 100_000)
    simulate("few.parquet", 16)
    embedded = step(threads=2)
    with cluster(2) as (url, executors):
        two, (two_trip, embedded_trip), delay = (
            step(scheduler=url),
            round_trips(url),
            delay_of_a_kill(url, executors[-1]),
        )
    with cluster(1) as (url, _):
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
        ["the delay from an executor killed while fitting", f"{delay:.0f} s", ""],
    ]
    publish("performance.md", "cluster", ["comparison", "times", "ratio"], table)


if __name__ == "__main__":
    with scratch_folder():
        main()
