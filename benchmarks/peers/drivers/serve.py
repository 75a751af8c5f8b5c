"""The driver's side of the protocol in ../programs.py, for any Python with NumPy."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

#: A job takes the numbers of its line. It returns its output, and a timer that gives the seconds a unit.
Result = tuple[Any, Callable[[], float]]


def read(number: int, dtype: Any = complex) -> Any:
    return np.fromfile(str(number), dtype)


def timer(call: Callable[[], object], count: float) -> Callable[[], float]:
    """The lesser of wall and processor time, which gives a peer the benefit of any threads."""

    def reading() -> float:
        processor, wall = time.process_time(), time.perf_counter()
        call()
        return min(time.perf_counter() - wall, time.process_time() - processor) / count

    return reading


def serve(version: str, **jobs: Callable[..., Result]) -> None:
    answers, timers = os.fdopen(os.dup(1), "w", buffering=1), []
    os.dup2(2, 1)  # whatever the peer prints goes to the log
    print(version, file=answers)
    for name, *numbers in map(str.split, sys.stdin):
        if name == "time":
            print(timers[int(numbers[0])](), file=answers)
            continue
        output, reading = jobs[name](*(int(text) if text.isdigit() else float(text) for text in numbers))
        np.asarray(output, complex if np.iscomplexobj(output) else float).tofile("out")
        print(len(timers), file=answers)
        timers.append(reading)
