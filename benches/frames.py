"""Fitting and predicting from a pandas frame, against the command line on Parquet. It needs the wheel installed."""

import statistics
import time
from collections.abc import Callable

import dgp as package
import pandas as pd
from common import BUSINESS_TARGETS, DATA, TARGETS, dgp, publish, scratch_folder

SETS = ["concrete", "wages", "kin40k", "satellite"]
ROUNDS = 3


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(name: str) -> list[str]:
    target = (TARGETS | BUSINESS_TARGETS)[name]
    train_file, test_file = (DATA / name / f"{part}.parquet" for part in ["train", "test"])
    train, test = pd.read_parquet(train_file), pd.read_parquet(test_file)

    def from_frames() -> None:
        package.Regressor().fit(train.drop(columns=target), train[target]).predict(test)

    def from_files() -> None:
        dgp("train", train_file, target=target, model=name)
        dgp("predict", test_file, model=name, output="scored.parquet")

    rounds = [(seconds(from_frames), seconds(from_files)) for _ in range(ROUNDS)]
    frames, files = (statistics.median(times) for times in zip(*rounds, strict=True))
    return [name, f"{frames:.2f}", f"{files:.2f}", f"{frames / files:.2f}"]


if __name__ == "__main__":
    with scratch_folder():
        table = [compare(name) for name in SETS]
        publish("performance.md", "frames", ["data", "Python, s", "command line, s", "ratio"], table)
