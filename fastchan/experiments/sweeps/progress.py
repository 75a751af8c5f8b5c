"""A sweep's line of progress. Internal."""

import math
import sys
import time

from fastchan.experiments.sweeps.result import SweepResult


class ProgressLine:
    """On standard error: one line that is rewritten on a terminal, and elsewhere a new one every 10 s."""

    def __init__(self, is_wanted: bool | None) -> None:
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._start, self._width = time.monotonic(), 0
        self._due = self._start if (self._is_terminal if is_wanted is None else is_wanted) else math.inf

    def __call__(self, result: SweepResult) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due, points = now + (0.2 if self._is_terminal else 10), result.points
        n_done = sum(bool(p.stopped_by) for p in points)
        line = (
            f"{result.share_done:.0%} in {now - self._start:.0f} s: {n_done} "
            f"of {len(points)} points done, {sum(p.n_trials for p in points):,} trials"
        )
        print(line.ljust(self._width), end="\r" if self._is_terminal else "\n", file=sys.stderr, flush=True)
        self._width = len(line) * self._is_terminal

    def close(self) -> None:
        if self._width:
            print(" " * self._width, end="\r", file=sys.stderr, flush=True)
