"""Gaussian process regression on tables of any size, with honest error bars.

`connect` opens a session that runs dgp's SQL on frames and files. `Regressor` and `Classifier` are
scikit-learn estimators.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from dgp._connection import Connection, connect
from dgp._native import VERSION
from dgp._results import Report, Result
from dgp.errors import (
    AssertionFailedError,
    DeniedError,
    DgpWarning,
    Error,
    ExecutionError,
    InputError,
    NotFoundError,
    SqlSyntaxError,
)

if TYPE_CHECKING:
    from dgp._estimators import Classifier, Regressor

__version__ = VERSION
__all__ = [
    "AssertionFailedError",
    "Classifier",
    "Connection",
    "DeniedError",
    "DgpWarning",
    "Error",
    "ExecutionError",
    "InputError",
    "NotFoundError",
    "Regressor",
    "Report",
    "Result",
    "SqlSyntaxError",
    "connect",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> type:
        """The estimators load on first use, since the command and SQL need none of what they import."""
        if name not in ("Classifier", "Regressor"):
            raise AttributeError(f"module 'dgp' has no attribute '{name}'")
        try:
            from dgp import _estimators
        except ImportError as error:
            advice = "pip install 'scikit-learn>=1.6' pyarrow"
            raise ImportError(f"dgp.{name} needs more packages ({error}); run: {advice}") from error
        return getattr(_estimators, name)
