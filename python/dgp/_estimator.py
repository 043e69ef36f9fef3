"""What both estimators share: options, and a fitted model in a temporary folder."""

from __future__ import annotations

import functools
import inspect
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from dgp._connection import Connection, connect
from dgp._results import Report
from dgp._tables import features_of, unmasked, unused_name
from dgp.errors import InputError

if TYPE_CHECKING:
    from typing_extensions import Self

Array = np.ndarray[Any, Any]


@functools.cache
def engine() -> Connection:
    """Runs in this process, since a cluster cannot reach the temporary folders."""
    return connect(scheduler="")


def remove_folder(folder: Path, owner: int) -> None:
    if owner == os.getpid():
        shutil.rmtree(folder, ignore_errors=True)


class ModelFolder:
    """A stored model that lasts as long as this object. It is pickled as its files."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="dgp-model-"))
        weakref.finalize(self, remove_folder, self.folder, os.getpid())
        for name, content in (files or {}).items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)

    @property
    def path(self) -> str:
        return str(self.folder / "model")

    def __reduce__(self) -> tuple[type, tuple[dict[str, bytes]]]:
        files = [file for file in sorted(self.folder.rglob("*")) if file.is_file()]
        return ModelFolder, ({file.relative_to(self.folder).as_posix(): file.read_bytes() for file in files},)


class HiddenOption:
    """An option that is no attribute: scikit-learn takes whatever has `transform` for a transformer."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        raise AttributeError("`transform` is an option; read it with get_params()")

    def __set__(self, instance: object, value: object) -> None:
        vars(instance)["transform"] = value


class Estimator(BaseEstimator):  # type: ignore[misc]
    """The parameters are the OPTIONS of `CREATE MODEL`, and None leaves one at its default."""

    transform = HiddenOption()

    def __init__(
        self,
        *,
        features: Sequence[str] | None = None,
        exclude: Sequence[str] | None = None,
        transform: str | None = None,
        group: str | None = None,
        task: str | None = None,
        exposure: str | None = None,
        weight: str | None = None,
        noise: str | None = None,
        method: str | None = None,
        kernel: str | None = None,
        experts: int | None = None,
        expert_rows: int | None = None,
        tree: str | None = None,
        seed: int | None = None,
        hyperparameters: str | os.PathLike[str] | None = None,
        max_iterations: int | None = None,
    ) -> None:
        self.features = features
        self.exclude = exclude
        self.transform = transform
        self.group = group
        self.task = task
        self.exposure = exposure
        self.weight = weight
        self.noise = noise
        self.method = method
        self.kernel = kernel
        self.experts = experts
        self.expert_rows = expert_rows
        self.tree = tree
        self.seed = seed
        self.hyperparameters = hyperparameters
        self.max_iterations = max_iterations

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options, by name."""
        return {name: vars(self)[name] for name in sorted(inspect.signature(type(self)).parameters)}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _targets(self, y: Any) -> Array:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        return np.asarray(
            column_or_1d(check_array(unmasked(y), dtype=None, ensure_2d=False, input_name="y"), warn=True)
        )

    def _train(self, X: Any, y: Any, targets: pa.Array, sample_weight: Any, task: str) -> None:
        self.__dict__.pop("_model", None)
        table, has_names = features_of(X, fewest_rows=2)
        check_consistent_length(range(len(table)), range(len(targets)))
        columns, own_name = table.column_names, getattr(y, "name", None)
        if has_names and own_name in columns and table[own_name].to_pylist() == targets.to_pylist():
            raise InputError(f"X holds the target `{own_name}` too; drop that column")
        options = {name: value for name, value in self.get_params().items() if value is not None}
        options["task"] = task
        options["target"] = unused_name(own_name if isinstance(own_name, str) and own_name else "y", columns)
        table = table.append_column(options["target"], targets)
        if sample_weight is not None:
            if "weight" in options:
                raise InputError("give either sample_weight or the option `weight`, not both")
            options["weight"] = unused_name("sample_weight", table.column_names)
            table = table.append_column(options["weight"], pa.array(weights_of(sample_weight, len(table))))
        model, listed = ModelFolder(), ", ".join(f"{name} = ${name}" for name in options)
        statement = f"CREATE MODEL $model OPTIONS ({listed}) AS SELECT * FROM training"
        engine().sql(statement, model=model.path, training=table, **options)
        self._adopt(model, options["target"], columns, has_names)

    def _adopt(self, model: ModelFolder, target: str, columns: list[str], has_names: bool) -> None:
        self._model, self._target, self._columns = model, target, columns
        self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if has_names:
            self.feature_names_in_ = np.asarray(columns, dtype=object)

    def _features(self, X: Any) -> pa.Table:
        """Columns are matched by name where both sides have names, and otherwise by position."""
        check_is_fitted(self)
        table, has_names = features_of(X, fewest_rows=1)
        if has_names and (
            hasattr(self, "feature_names_in_") or set(table.column_names) == set(self._columns)
        ):
            return table
        if table.num_columns != self.n_features_in_:
            raise InputError(
                f"X has {table.num_columns} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input"
            )
        return table.rename_columns(self._columns)

    def _score(self, table: pa.Table, **options: object) -> dict[str, pa.ChunkedArray]:
        """The columns that `predict` adds, by what follows the prediction's name, in the order of the rows."""
        row, prefix = f"row_{uuid.uuid4().hex}", f"scored_{uuid.uuid4().hex}"
        listed = "".join(f", {name} => ${name}" for name in options)
        scored = engine().sql(
            f"SELECT * FROM predict($model, unscored, prefix => $prefix{listed})",
            model=self._model.path,
            unscored=table.append_column(row, pa.array(np.arange(len(table)))),
            prefix=prefix,
            **options,
        )
        names = [name for name in scored.columns if name.startswith(prefix)]
        ordered = scored.to_arrow().select([row, *names]).sort_by(row)
        return {name.removeprefix(prefix): ordered[name] for name in names}

    def save(
        self, name: str, warehouse: str | os.PathLike[str] | None = None, *, replace: bool = False
    ) -> None:
        """Stores the model for SQL and the command line, under a name in the warehouse or at a path with a slash.

        With `replace`, a model that exists gets it as a new version, which becomes current.
        """
        check_is_fitted(self)
        with connect(warehouse, scheduler="") as connection:
            connection._copy_model(self._model.path, os.fspath(name), replace)

    @classmethod
    def load(cls, name: str, warehouse: str | os.PathLike[str] | None = None) -> Self:
        """A fitted estimator with a copy of a stored model, or of a version such as `prices@3`.

        Its parameters are the defaults, which matter only if it is fitted again.
        """
        estimator, model = cls(), ModelFolder()
        with connect(warehouse, scheduler="") as connection:
            connection._copy_model(os.fspath(name), model.path, False)
        (about,) = engine().sql("SELECT * FROM model_info($model)", model=model.path).to_arrow().to_pylist()
        features = engine().sql("SELECT feature FROM feature_info($model)", model=model.path).to_arrow()
        estimator._adopt(model, about["target"], features["feature"].to_pylist(), has_names=True)
        estimator._accept(name, about)
        return estimator

    def _accept(self, name: str, about: dict[str, Any]) -> None:
        """Checks that a loaded model is of this estimator's kind."""
        raise NotImplementedError

    def report(self, X: Any = None, y: Any = None) -> Report:
        """Describes the model on a web page. Given rows that it has not seen, it is measured on those."""
        check_is_fitted(self)
        if X is None:
            return engine().report(self._model.path)
        table = self._features(X)
        table = table.select([name for name in table.column_names if name != self._target])
        return engine().report(
            self._model.path, table.append_column(self._target, pa.array(self._targets(y)))
        )


def weights_of(sample_weight: Any, rows: int) -> Array:
    weights = np.asarray(sample_weight, dtype=float)
    if weights.ndim == 0:
        weights = np.full(rows, weights)
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but there are {rows} rows")
    if not weights.any():
        raise InputError("every sample weight is zero, so there are no rows to train on")
    return weights
