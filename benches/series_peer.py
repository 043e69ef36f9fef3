"""Forecasts with statsforecast's AutoETS or with Prophet, each with its defaults."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from prophet import Prophet
from statsforecast.models import MSTL, AutoETS

logging.disable(logging.WARNING)


def ets(past: pd.DataFrame, future: pd.DataFrame, about: dict[str, Any]) -> np.ndarray:
    """The mean and the ends of the 95% interval, a row each. With two seasons, MSTL takes them out first."""
    seasons = about["seasons"]
    model = AutoETS(season_length=seasons[0]) if len(seasons) == 1 else MSTL(season_length=seasons)
    found = model.forecast(past[about["target"]].to_numpy(float), len(future), level=[95])
    return np.column_stack([found[name] for name in ("mean", "lo-95", "hi-95")])


def prophet(past: pd.DataFrame, future: pd.DataFrame, about: dict[str, Any]) -> np.ndarray:
    """The same, with the other columns as regressors."""
    rows, model = pd.concat([past, future], ignore_index=True), Prophet(interval_width=0.95)
    frame = pd.DataFrame({"ds": pd.to_datetime(rows[about["time"]]), "y": rows[about["target"]]})
    for name in rows.columns.difference([about["time"], about["target"], *about["by"]]):
        for regressor, values in pd.get_dummies(rows[[name]]).items():
            frame[regressor] = values.astype(float)
            model.add_regressor(regressor)
    found = model.fit(frame[: len(past)]).predict(frame[len(past) :].drop(columns="y"))
    return np.asarray(found[["yhat", "yhat_lower", "yhat_upper"]])
