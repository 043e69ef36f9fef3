"""The arrays and frames that estimators are given, as Arrow tables."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.utils import check_array

from dgp._connection import as_argument, is_frame_of


def features_of(rows: Any, fewest_rows: int) -> tuple[pa.Table, bool]:
    """The table, and whether its columns had names. If not, they are x0, x1 and so on."""
    if is_frame_of("pandas", rows):
        has_names = all(isinstance(name, str) for name in rows.columns)
        names = rows.columns if has_names else numbered(rows.shape[1])
        return as_argument("X", rows.set_axis(names, axis=1).reset_index(drop=True)), has_names
    # A single column has the interface too, and gets scikit-learn's advice below.
    if hasattr(rows, "__arrow_c_stream__") and len(getattr(rows, "shape", (0, 0))) == 2:
        return pa.table(rows), True
    if isinstance(rows, list) and any(isinstance(cell, str) for cell in np.asarray(rows, object).flat):
        # NumPy would make text of the numbers beside them.
        rows = np.asarray(rows, object)
    rows = unmasked(rows)
    array = check_array(
        rows, dtype=None, ensure_all_finite=False, ensure_min_samples=fewest_rows, input_name="X"
    )
    return pa.table([column_of(cells) for cells in array.T], names=numbered(array.shape[1])), False


def unmasked(values: Any) -> Any:
    """scikit-learn would drop a mask, and use the values under it."""
    if not np.ma.is_masked(values):
        return values
    return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values).astype(object))


def numbered(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def column_of(cells: np.ndarray[Any, Any]) -> pa.Array:
    try:
        return pa.array(cells, from_pandas=True)
    except pa.ArrowException:
        # Cells of mixed types: this either makes numbers of them, or names the one that is none.
        return pa.array(cells.astype(float), from_pandas=True)


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """SQL matches names in any case."""
    lowered = {name.lower() for name in taken}
    while wanted.lower() in lowered:
        wanted += "_"
    return wanted
