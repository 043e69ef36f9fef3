"""What a connection gives back."""

from __future__ import annotations

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING

from dgp._native import Rows

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 10


class Result:
    """A statement's rows, in memory. Whatever reads the Arrow C stream interface can take it as it is."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return self._rows.columns()

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a pyarrow table, without a copy."""
        import pyarrow

        return pyarrow.table(self)

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame. This needs pyarrow too."""
        import pandas
        import pyarrow

        table = self.to_arrow()
        frame = table.to_pandas()
        # Beside a NULL, integers would become floats, and large ones would be rounded.
        for name, column in zip(table.column_names, table.columns):
            if pyarrow.types.is_integer(column.type) and column.null_count:
                kind = pandas.UInt64Dtype() if column.type == pyarrow.uint64() else pandas.Int64Dtype()
                frame[name] = kind.__from_arrow__(column)
        return frame

    def to_polars(self) -> polars.DataFrame:
        """The rows as a polars frame."""
        import polars

        return polars.DataFrame(self) if self.columns else polars.DataFrame()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"{self._rows.head(SHOWN_ROWS)}\nrows: {len(self):,}" if self.columns else "done"


class Report:
    """A model on one web page, which a notebook displays."""

    def __init__(self, page: str) -> None:
        self.html = page

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the page, which needs no other file."""
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        # In a frame, the page's styles and the notebook's leave each other alone.
        style = "width: 100%; height: 50em; border: 0"
        return f'<iframe sandbox title="Model report" style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'
