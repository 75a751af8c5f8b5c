"""One table of the comparison: a group of workloads, and the sides that do them."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.programs import NotInstalledError, Timer
from fastchan.experiments.bench.timing import best_readings, wall_time
from fastchan.experiments.bench.workloads import Job, Workload, select

DTYPES = SINGLE, DOUBLE = "complex64", "complex128"
#: Seconds after which a slow side gets no more turns at a workload.
PATIENCE = 2.5


class DifferentJobError(Exception):
    """A side's output shows that it does not do the workload's job."""


class Entry(NamedTuple):
    #: What the check measured.
    evidence: str
    timer: Timer


@dataclass(frozen=True)
class Side:
    label: str
    #: The precision of the job that it gets, and of our time that it is set against.
    dtype: str
    #: Runs the job once and checks the output. None leaves this workload out.
    enter: Callable[[Job], Entry | None]
    #: How its job differs from ours.
    note: str = ""


class Row(NamedTuple):
    side: Side
    #: Seconds a unit for each workload, or None where it was left out. Empty if the peer is not installed.
    times: list[float | None]
    evidence: list[str]


@dataclass(frozen=True)
class Contest:
    group: str
    title: str
    #: A heading for each workload of the group.
    columns: Sequence[str]
    #: What the evidence is.
    check: str
    #: Ours come first, one for each precision.
    sides: Sequence[Side]

    @property
    def workloads(self) -> list[Workload]:
        return select([self.group])

    def run(self, seconds: float) -> list[Row]:
        """Check every side, then time them in turns, for `seconds` each."""
        rows = [Row(side, [], []) for side in self.sides]
        for workload in self.workloads:
            timers = dict(self._timers(workload, rows))
            best = best_readings(timers, seconds * len(timers), PATIENCE)
            for number, reading in best.items():
                rows[number].times[-1] = reading
        return [row if any(row.times) else row._replace(times=[]) for row in rows]

    def _timers(self, workload: Workload, rows: list[Row]) -> Iterator[tuple[int, Timer]]:
        jobs = {dtype: workload.job(dtype) for dtype in DTYPES}
        for number, (side, times, evidence) in enumerate(rows):
            try:
                entry = side.enter(jobs[side.dtype])
            except NotInstalledError:
                continue
            except DifferentJobError as error:
                raise DifferentJobError(f"{workload.name}, {side.label}, {side.dtype}: {error}") from None
            times.append(None)
            if entry is not None:
                evidence.append(entry.evidence)
                yield number, entry.timer


def in_both(label: str, enter: Callable[[Job], Entry | None], note: str = "") -> list[Side]:
    return [Side(label, dtype, enter, note) for dtype in DTYPES]


def timer(call: Callable[[], object], count: int) -> Timer:
    """The lesser of wall and processor time: a long call is always interrupted, which would flatter us."""
    return partial(_reading, call, count)


def _reading(call: Callable[[], object], count: int) -> float:
    start = time.process_time()
    wall = wall_time(call)
    return min(wall, time.process_time() - start or wall) / count


def within(name: str, value: float, low: float, high: float, form: str) -> str:
    """The value as text, if it lies in the range."""
    if not low <= value <= high:
        raise DifferentJobError(f"{name} is {value:.3g}, outside [{low:.3g}, {high:.3g}]")
    return f"{value:{form}}".replace("e-0", "e-").replace("0e+00", "0")


def distance(found: Any, expected: Any, most: float) -> str:
    """The norm of the difference, over that of `expected`."""
    error = np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(np.ravel(expected))
    return within("the relative distance", float(error), 0, most, ".0e")
