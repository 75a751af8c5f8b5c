"""Timing calls against each other in one run."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

Key = TypeVar("Key")

_N_ROUNDS = 10


def wall_time(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def best_readings(
    timers: Mapping[Key, Callable[[], float]], seconds: float, patience: float = math.inf
) -> dict[Key, float]:
    """The least that each timer returns in about `seconds`. They take turns, so a change in load meets all.

    One that has used up `patience` seconds sits out the remaining rounds.
    """
    best, spent = dict.fromkeys(timers, math.inf), dict.fromkeys(timers, 0.0)
    for _ in range(_N_ROUNDS):
        for key, timer in timers.items():
            if spent[key] > patience:
                continue
            start, elapsed = time.perf_counter(), -math.inf
            while elapsed < seconds / _N_ROUNDS / len(timers):
                best[key] = min(best[key], timer())
                elapsed = time.perf_counter() - start
            spent[key] += elapsed
    return best


def best_times(calls: Mapping[Key, Callable[[], object]], seconds: float = 2.0) -> dict[Key, float]:
    """The shortest time of each call, after a first one that may compile."""
    for call in calls.values():
        call()
    return best_readings({key: partial(wall_time, call) for key, call in calls.items()}, seconds)
