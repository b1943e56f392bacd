"""A progress bar on standard error that stays hidden during short runs."""

import datetime
import sys
import time
from typing import Self

_QUIET_SECONDS = 2.0
# Between redraws: on a terminal, and where each one may end up in a log.
_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 5.0
_WIDTH = 24


class Progress:
    """Counts units of work from `done`, up to `total` if known. Use it in a `with` block."""

    def __init__(self, unit: str, total: int | None, *, done: int = 0, enabled: bool) -> None:
        self._unit, self._total, self._label = unit, total, ""
        self._initial = self._done = done
        self._enabled = enabled and sys.stderr is not None
        self._began = time.monotonic()
        self._due, self._length = self._began + _QUIET_SECONDS, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            self._draw(end="\n")

    def advance(self, count: int, label: str = "") -> None:
        """Records `count` more units, of the part of the work that `label` names."""
        self._done, self._label = self._done + count, label
        if self._enabled and time.monotonic() >= self._due:
            self._draw(end="")

    def _draw(self, end: str) -> None:
        now = time.monotonic()
        rate = (self._done - self._initial) / max(now - self._began, 1e-9)
        count, left = f"{self._done:,}", ""
        if self._total:
            bar = "#" * min(_WIDTH * self._done // self._total, _WIDTH)
            count = f"[{bar:.<{_WIDTH}}] {count}/{self._total:,}"
            if rate and self._done < self._total:
                seconds = round((self._total - self._done) / rate)
                left = f"{datetime.timedelta(seconds=seconds)} left"
        unit = self._unit.removesuffix("s") if count == "1" else self._unit
        parts = f"{count} {unit}", f"{rate:,.0f} a second", left, self._label
        line = ", ".join(filter(None, parts))
        print(f"\r{line:<{self._length}}", end=end, file=sys.stderr, flush=True)
        self._due = now + (_TERMINAL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)
        self._length = len(line)
