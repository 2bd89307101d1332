"""A progress bar on standard error, with no dependency."""

import sys
import time

_WIDTH = 24
_LONG_RUN = 2.0  # seconds
_INTERVAL = 0.25


class ProgressBar:
    """With `show=None`, appears once the run has proved long."""

    def __init__(self, total: int, show: bool | None):
        self._total, self._show = total, show
        self._next_time: float | None = None
        self._line = ""
        self._visible = False

    def update(self, epoch: int, loss: float) -> None:
        now = time.monotonic()
        if self._next_time is None:  # compilation is over
            self._next_time = now + (0 if self._show else _LONG_RUN)
        bar = "#" * (_WIDTH * epoch // self._total)
        self._line = f"\r[{bar:-<{_WIDTH}}] epoch {epoch}/{self._total}, loss {loss:<12.6g}"
        if self._show is not False and now >= self._next_time:
            print(self._line, end="", file=sys.stderr, flush=True)
            self._next_time, self._visible = now + _INTERVAL, True

    def close(self) -> None:
        if self._visible:
            print(self._line, file=sys.stderr)
