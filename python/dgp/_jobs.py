"""Waits for the engine's work, with Python free to run other threads and to hear Ctrl-C."""

from __future__ import annotations

import inspect
import logging
import sys
import time
import warnings

from dgp._native import Job, Rows
from dgp.errors import DgpWarning

POLL_MILLISECONDS = 50
# Shorter work shows no progress.
QUIET_SECONDS = 1.0
BAR_WIDTH = 24

logger = logging.getLogger("dgp")


def is_watched() -> bool:
    """Whether standard error is a terminal's or a notebook's."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class ProgressLine:
    """One line on standard error, which is redrawn in place."""

    def __init__(self) -> None:
        self.shown = ""

    def show(self, text: str) -> None:
        if text != self.shown:
            sys.stderr.write(f"\r{text.ljust(len(self.shown))}\r")
            sys.stderr.flush()
            self.shown = text


def callers_level() -> int:
    """The `stacklevel` of the nearest code outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "dgp":
        frame, level = frame.f_back, level + 1
    return level


def finish(job: Job, shows_progress: bool | None) -> Rows:
    """The job's rows. Any exception meanwhile, such as `KeyboardInterrupt`, stops its work."""
    line, start = ProgressLine(), time.monotonic()
    shows_progress = is_watched() if shows_progress is None else shows_progress
    try:
        while (rows := job.wait(POLL_MILLISECONDS)) is None:
            seconds = time.monotonic() - start
            if shows_progress and seconds > QUIET_SECONDS:
                percent, phase = job.progress() or (0, "running")
                line.show(f"{seconds:4.0f}s [{'=' * (percent * BAR_WIDTH // 100):{BAR_WIDTH}}] {phase}")
        return rows
    finally:
        job.stop()
        line.show("")
        for is_warning, message in job.take_notes():
            if is_warning:
                warnings.warn(message, DgpWarning, stacklevel=callers_level())
            else:
                logger.info("%s", message)
