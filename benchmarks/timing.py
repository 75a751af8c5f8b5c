"""Timing for the comparisons with peers, which quote ratios from one run."""

import math
import time
from collections.abc import Callable, Mapping


def best_times(calls: Mapping[str, Callable[[], object]], seconds: float = 2.0) -> dict[str, float]:
    """The shortest time of each call. They take turns, so that a change in load meets them all."""
    n_rounds = 10
    best = dict.fromkeys(calls, math.inf)
    for call in calls.values():
        call()
    for _ in range(n_rounds):
        for name, call in calls.items():
            end = time.perf_counter() + seconds / n_rounds / len(calls)
            while True:
                start = time.perf_counter()
                call()
                now = time.perf_counter()
                best[name] = min(best[name], now - start)
                if now > end:
                    break
    return best
