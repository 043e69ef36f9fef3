"""A session that runs dgp's SQL."""

from __future__ import annotations

import os
import sys
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgp._jobs import finish
from dgp._native import Session
from dgp._results import Report, Result
from dgp.errors import ExecutionError, InputError

if TYPE_CHECKING:
    from typing_extensions import Self

# The process that has started the engine's threads, once one has.
_engine_process: list[int] = []


def check_process() -> None:
    """A fork copies none of the engine's threads, and would wait for them forever."""
    if not _engine_process:
        _engine_process.append(os.getpid())
    if _engine_process[0] != os.getpid():
        raise ExecutionError("dgp cannot run in a process forked after its first use; use the `spawn` method")


def close_in_own_process(session: Session) -> None:
    if _engine_process[0] == os.getpid():
        session.close()


def is_frame_of(package: str, value: object) -> bool:
    return package in sys.modules and isinstance(value, sys.modules[package].DataFrame)


def from_pandas(name: str, frame: Any) -> object:
    import pandas
    import pyarrow

    # Row numbers without a name are no data, and must not become a feature.
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(named) if named else frame.copy(deep=False)
    for column, kind in frame.dtypes.items():
        # The bins of `pandas.cut` are categories to dgp.
        if isinstance(getattr(kind, "categories", None), pandas.IntervalIndex):
            frame[column] = frame[column].cat.rename_categories(str)
    try:
        return pyarrow.Table.from_pandas(frame, preserve_index=False)
    except (pyarrow.ArrowException, ValueError) as error:
        advice = "give each column its own name and one type, as with .astype(str)"
        raise InputError(f"cannot read the frame `{name}`: {error}; {advice}") from error


def as_argument(name: str, value: Any) -> object:
    """A table or a plain value, as the engine takes them."""
    if is_frame_of("pandas", value):
        return from_pandas(name, value)
    if is_frame_of("polars", value):
        import polars

        # polars exports a column that has no type in a form that Arrow refuses.
        return value.cast({polars.Null: polars.Float64})
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, (list, tuple)):
        return [as_argument(name, item) for item in value]
    if hasattr(value, "tolist") and not hasattr(value, "__arrow_c_stream__"):
        return value.tolist()
    return value


class Connection:
    """Runs SQL, one statement at a time, and keeps the tables and views that it defines. See `connect`."""

    def __init__(self, session: Session, progress: bool | None) -> None:
        self._session, self._progress = session, progress
        self._closing = weakref.finalize(self, close_in_own_process, session)

    def _open_session(self) -> Session:
        check_process()
        if not self._closing.alive:
            raise InputError("the connection is closed; open another with dgp.connect()")
        return self._session

    def sql(self, query: str, /, **named: Any) -> Result:
        """Runs the statements in `query`, and returns the last one's rows.

        A keyword with a pandas, polars or pyarrow table is a table of that name during the call. Any other is
        the value of `$name`, which is never read as SQL: None, a boolean, a number, a text, a path or a list.
        """
        arguments = {}
        for name, value in named.items():
            argument = as_argument(name, value)
            # SQL reads a table's name in lower case, unless it is quoted.
            is_folded = hasattr(argument, "__arrow_c_stream__") and f'"{name}"' not in query
            arguments[name.lower() if is_folded and name.lower() not in named else name] = argument
        return Result(finish(self._open_session().sql(query, arguments), self._progress))

    def report(self, model: str, data: Any = None) -> Report:
        """Describes a model. `data`, a path or a table of rows that it has not seen, is what it is measured on."""
        with tempfile.TemporaryDirectory(prefix="dgp-") as folder:
            page = Path(folder, "report.html")
            if data is not None and not isinstance(data, (str, os.PathLike)):
                file = Path(folder, "frame.parquet")
                self.sql("COPY frame TO $file", frame=data, file=file)
                data = file
            path = None if data is None else os.fspath(data)
            finish(self._open_session().report(model, path, str(page)), self._progress)
            return Report(page.read_text(encoding="utf-8"))

    def _copy_model(self, source: str, to: str, replace: bool) -> None:
        finish(self._open_session().copy_model(source, to, replace), self._progress)

    def close(self) -> None:
        """Waits for scratch files to be removed. The interpreter's exit does so too."""
        self._closing()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    warehouse: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    *,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Connection:
    """Opens a session. The first four default to the command's variables, such as `DGP_WAREHOUSE`.

    warehouse: the folder or URL of the models that are known by a bare name; `./models` otherwise.
    scheduler: `df://HOST:PORT`, to run on a cluster. An empty text runs in this process.
    threads: how many compute; all cores otherwise.
    memory_limit: bytes, or a size such as `4GB`, past which work spills to disk. Frames are outside it.
    progress: whether long work shows a bar; otherwise it does in a terminal or a notebook.
    """

    def setting(given: object, variable: str) -> str | None:
        return (os.environ.get(variable) if given is None else str(given)) or None

    count = setting(threads, "DGP_THREADS")
    if count is not None and not count.isdecimal():
        raise InputError(f"threads must be a whole number from 1 up, not `{count}`")
    check_process()
    session = Session(
        setting(None if warehouse is None else os.fspath(warehouse), "DGP_WAREHOUSE"),
        setting(scheduler, "DGP_SCHEDULER"),
        None if count is None else int(count),
        setting(memory_limit, "DGP_MEMORY_LIMIT"),
    )
    return Connection(session, progress)
