"""A progress bar on standard error that stays hidden during short runs."""

import sys
import time

_QUIET_SECONDS = 2.0
# Between redraws: on a terminal, and where each one may end up in a log.
_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 2.0
_WIDTH = 24


class Progress:
    """Counts trials up to `total`. Use it in a `with` block, which ends its line."""

    def __init__(self, total: int, enabled: bool) -> None:
        self._total, self._enabled, self._done = total, enabled and sys.stderr is not None, 0
        self._began = time.monotonic()
        self._due, self._shown = self._began + _QUIET_SECONDS, 0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            print(file=sys.stderr, flush=True)

    def advance(self, count: int, label: str) -> None:
        """Records `count` more trials of what `label` names."""
        self._done, now = self._done + count, time.monotonic()
        is_last = self._done == self._total and self._shown
        if not self._enabled or (now < self._due and not is_last):
            return
        self._due = now + (_TERMINAL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)
        share = self._done / self._total
        left = (now - self._began) * (1 / share - 1)
        bar = "#" * int(share * _WIDTH)
        line = (
            f"[{bar:.<{_WIDTH}}] {self._done:,}/{self._total:,} trials, {left:.0f} s left, {label}"
        )
        print(f"\r{line:<{self._shown}}", end="", file=sys.stderr, flush=True)
        self._shown = len(line)
