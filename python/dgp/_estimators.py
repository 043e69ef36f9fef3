"""The scikit-learn estimators."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
import pyarrow as pa
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from dgp._estimator import Array, Estimator
from dgp.errors import InputError

PROBABILITY = "_probability_"


def numbers(column: pa.ChunkedArray) -> Array:
    return np.array(column.to_numpy(), dtype=float)


class Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """Predicts a number, or a count with `task="count"`, with error bars.

    X is an array, or a pandas, polars or pyarrow table whose text, dates and missing values stay as they are.
    The parameters are the OPTIONS of `CREATE MODEL`, and None leaves one at its default. Those that name a
    column, such as `group`, name one of X.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Regressor:
        """Trains a model. A weight of 2 counts as the row twice, and 0 as no row."""
        if self.task == "classification":
            raise InputError("a Regressor predicts no classes; use dgp.Classifier")
        targets = self._targets(y).astype(float)
        if not np.isfinite(targets).all():
            raise InputError("y has missing or infinite values; drop those rows")
        task = self.task or ("regression" if self.exposure is None else "count")
        self._train(X, y, pa.array(targets), sample_weight, task)
        return self

    @overload
    def predict(self, X: Any, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: Any, return_std: Literal[True]) -> tuple[Array, Array]: ...

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Each row's prediction, and with `return_std` the standard deviation of its error too."""
        scored = self._score(self._features(X))
        return (numbers(scored[""]), numbers(scored["_std"])) if return_std else numbers(scored[""])

    def predict_interval(self, X: Any, level: float = 0.95, *, latent: bool = False) -> tuple[Array, Array]:
        """The lower and the upper bounds that hold this share of the targets.

        With `latent` they are for the underlying function, without the noise.
        """
        scored = self._score(self._features(X), level=level, latent=latent)
        return numbers(scored["_lower"]), numbers(scored["_upper"])

    def _accept(self, name: str, about: dict[str, Any]) -> None:
        if about["task"] == "classification":
            raise InputError(f"`{name}` predicts classes; load it with dgp.Classifier")


class Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """Predicts one of up to 100 classes, with calibrated probabilities.

    X and the parameters are as for `Regressor`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Classifier:
        """Trains a model. A weight of 2 counts as the row twice, and 0 as no row."""
        if self.task not in (None, "classification"):
            raise InputError(f"a Classifier has no task `{self.task}`; use dgp.Regressor")
        targets = self._targets(y)
        labels = pa.array(targets, from_pandas=True)
        if labels.null_count:
            raise InputError("y has missing values; drop those rows")
        check_classification_targets(targets)
        self.classes_ = np.unique(targets)
        if len(self.classes_) < 2:
            raise InputError("y has only one class, so there is nothing to learn")
        for label in self.classes_.tolist():
            if isinstance(label, str) and (not label or label != label.strip()):
                raise InputError(
                    f"y has the label {label!r}, but dgp trims text; use y.str.strip(), and no blank label"
                )
        self._train(X, y, labels, sample_weight, "classification")
        return self

    def _probabilities(self, table: pa.Table) -> dict[Any, Array]:
        """By class, in the target's type."""
        scored = self._score(table)
        names = [name for name in scored if name.startswith(PROBABILITY)]
        labels = pa.array([name.removeprefix(PROBABILITY) for name in names]).cast(scored[""].type)
        return {label: numbers(scored[name]) for label, name in zip(labels.to_pylist(), names)}

    def predict_proba(self, X: Any) -> Array:
        """Each row's probabilities, in the order of `classes_`. A class whose rows all had no weight gets 0."""
        table = self._features(X)
        found = self._probabilities(table)
        columns = [found.pop(label, np.zeros(len(table))) for label in self.classes_.tolist()]
        if found:
            raise InputError(f"the model's class `{next(iter(found))}` is not in y as such; use plain labels")
        return np.column_stack(columns)

    def predict(self, X: Any) -> Array:
        """Each row's likeliest class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])

    def _accept(self, name: str, about: dict[str, Any]) -> None:
        if about["task"] != "classification":
            raise InputError(f"`{name}` lists no classes; load it with dgp.Regressor")
        no_rows = pa.table({column: pa.nulls(0) for column in self._columns})
        self.classes_ = np.array(sorted(self._probabilities(no_rows)))
