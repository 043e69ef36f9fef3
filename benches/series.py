"""Forecasts from rolling origins against AutoETS and Prophet."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, dgp, publish, scratch_folder
from series_peer import ets, prophet

SETS = ["co2", "passengers", "ridership", "bikes", "tourism"]
About = dict[str, Any]
# From the past and the future rows to each future row's mean and interval, and the seconds that took.
Forecaster = Callable[[pd.DataFrame, pd.DataFrame, About], tuple[np.ndarray, float]]


def ours(past: pd.DataFrame, future: pd.DataFrame, about: About) -> tuple[np.ndarray, float]:
    past.to_parquet("past.parquet", index=False)
    future.to_parquet("future.parquet", index=False)
    keys = {"series": ",".join(about["by"])} if about["by"] else {}
    trained = dgp("train", "past.parquet", target=about["target"], time=about["time"], model="m", **keys)
    scored = dgp("predict", "future.parquet", model="m")
    names = [f"predicted_{about['target']}{end}" for end in ("", "_lower", "_upper")]
    return np.array([[row[name] for name in names] for row in scored.rows]), trained.seconds + scored.seconds


def series_by_series(single: Callable[[pd.DataFrame, pd.DataFrame, About], np.ndarray]) -> Forecaster:
    def forecast(past: pd.DataFrame, future: pd.DataFrame, about: About) -> tuple[np.ndarray, float]:
        found, start = np.empty((len(future), 3)), time.perf_counter()
        keys = key_of(future, about)
        for key, rows in past.groupby(key_of(past, about)):
            found[keys == key] = single(rows, future[keys == key], about)
        return found, time.perf_counter() - start

    return forecast


def key_of(rows: pd.DataFrame, about: About) -> np.ndarray:
    return np.asarray(pd.util.hash_pandas_object(rows[about["by"]].assign(one=1), index=False))


def roll(name: str, forecaster: Forecaster) -> list[float]:
    """MASE, MSIS, coverage, and the median seconds an origin."""
    about = json.loads((DATA / name / "about.json").read_text())
    parts = [pd.read_parquet(DATA / name / f"{part}.parquet") for part in ("train", "test")]
    rows, scores, seconds = pd.concat(parts, ignore_index=True), [], []
    back = rows[about["time"]].rank(method="dense", ascending=False) - 1
    for origin in range(about["origins"]):
        past, future = rows[back // about["horizon"] > origin], rows[back // about["horizon"] == origin]
        found, taken = forecaster(past, future, about)
        changes = past[about["target"]].groupby(key_of(past, about)).diff(about["seasons"][-1]).abs()
        scale = changes.groupby(key_of(past, about)).mean()[key_of(future, about)].to_numpy()
        actual, (mean, lower, upper) = future[about["target"]].to_numpy(float), found.T
        miss = np.maximum(np.maximum(lower - actual, actual - upper), 0)
        scores.append([abs(actual - mean) / scale, (upper - lower + 40 * miss) / scale, miss == 0])
        seconds.append(taken)
    return [*np.concatenate(scores, axis=1).mean(axis=1), float(np.median(seconds))]


def main() -> None:
    table = []
    for name in SETS:
        mase, msis, coverage, seconds = roll(name, ours)
        peers = [roll(name, series_by_series(peer)) for peer in (ets, prophet)]
        table.append(
            [name, f"{mase:.3f}", *(f"{peer[0]:.3f}" for peer in peers)]
            + [f"{msis:.2f}", *(f"{peer[1]:.2f}" for peer in peers), f"{coverage:.1%}", f"{seconds:.2f}"]
            + [f"{peer[3] / seconds:.1f}" for peer in peers]
        )
    peer_names = ["ETS's", "Prophet's"]
    speeds = ["times as fast as ETS", "as Prophet"]
    header = ["data", "MASE", *peer_names, "MSIS", *peer_names, "coverage", "seconds", *speeds]
    publish("performance.md", "series", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
