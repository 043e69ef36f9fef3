"""CatBoost as an analyst runs it: defaults, text as categories, and times with their hour and weekday.

catboost_peer.py TRAIN TEST [log_loss | poisson_deviance] prints one JSON line. The target is the last column.
"""

import json
import sys
import time

import pandas as pd
from catboost import CatBoostClassifier, CatBoostRegressor
from sklearn import metrics

METRICS = {
    "rmse": metrics.root_mean_squared_error,
    "log_loss": metrics.log_loss,
    "poisson_deviance": metrics.mean_poisson_deviance,
}


def features(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The columns as CatBoost takes them, and the names of the categories."""
    columns, categories = {}, []
    for name, column in table.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            columns[name] = (column - column.min()).dt.total_seconds()
            columns[f"{name} hour"], columns[f"{name} weekday"] = column.dt.hour, column.dt.day_of_week
        elif pd.api.types.is_numeric_dtype(column):
            columns[name] = column
        else:
            columns[name] = column.fillna("").astype("category")
            categories.append(str(name))
    return pd.DataFrame(columns), categories


def fit(train_file: str, test_file: str, metric: str = "rmse") -> dict[str, float]:
    train, test = pd.read_parquet(train_file), pd.read_parquet(test_file)
    both, categories = features(pd.concat([train, test], ignore_index=True).iloc[:, :-1])
    learner = CatBoostClassifier if metric == "log_loss" else CatBoostRegressor
    loss = {"loss_function": "Poisson"} if metric == "poisson_deviance" else {}
    model = learner(cat_features=categories, verbose=0, allow_writing_files=False, **loss)
    start = time.perf_counter()
    model.fit(both[: len(train)], train.iloc[:, -1])
    trained = time.perf_counter()
    said = (model.predict_proba if metric == "log_loss" else model.predict)(both[len(train) :])
    seconds = {"train": trained - start, "score": time.perf_counter() - trained}
    return seconds | {metric: float(METRICS[metric](test.iloc[:, -1], said))}


if __name__ == "__main__":
    print(json.dumps(fit(*sys.argv[1:])))
