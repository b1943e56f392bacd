"""A progress bar on standard error."""

import datetime
import math
import sys
import time

_WIDTH = 24
# Seconds between redraws. A log file keeps every one of them.
_INTERVAL_ON_TERMINAL = 0.1
_INTERVAL_ELSEWHERE = 5.0


class ProgressBar:
    """Shows rows done, out of a total if that is known, and their rate since the first call."""

    def __init__(self, total: int | None, done: int) -> None:
        self._total, self._initial = total, done
        self._began, self._drawn, self._length = time.monotonic(), -math.inf, 0
        self._interval = _INTERVAL_ON_TERMINAL if sys.stderr.isatty() else _INTERVAL_ELSEWHERE

    def show(self, done: int, *, last: bool = False) -> None:
        """Redraws the line if it is due, and ends it if this is the last time."""
        now = time.monotonic()
        if now - self._drawn < self._interval and not last:
            return
        rate = (done - self._initial) / max(now - self._began, 1e-9)
        line = f"{done:,} rows, {rate:,.0f} rows/s"
        if self._total:
            share = min(done / self._total, 1)
            line = f"[{'#' * int(share * _WIDTH):<{_WIDTH}}] {share:4.0%} {line}"
            if rate and share < 1:
                line += f", {datetime.timedelta(seconds=round((self._total - done) / rate))} left"
        print(f"\r{line:<{self._length}}", end="\n" if last else "", file=sys.stderr, flush=True)
        self._drawn, self._length = now, len(line)
