"""Turning a run of OFDM symbols into jobs for the lane kernels, and running them. Internal."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastchan import _workers
from fastchan.kernels.lanes import new_scratch
from fastchan.modem.ofdm import OfdmFrame

T = TypeVar("T")

_MAX_PLANS = 32


class Jobs(NamedTuple):
    """Symbols of one kind, from all links. The indices are into flattened arrays."""

    kind: int
    starts: NDArray[np.int64]  # the first sample after the prefix
    numbers: NDArray[np.int64]  # the symbol's number
    places: NDArray[np.int64]  # its first data cell

    def share(self, index: int, n_shares: int) -> "Jobs":
        part = slice(len(self.starts) * index // n_shares, len(self.starts) * (index + 1) // n_shares)
        return Jobs(self.kind, self.starts[part], self.numbers[part], self.places[part])


class Plan(NamedTuple):
    """The whole symbols in a chunk of samples. The counts are for one link."""

    n_symbols: int
    n_samples: int
    n_data: int
    jobs: list[Jobs]


class Schedule:
    """Sorts a frame's symbols into kinds, which have the same pilots and data cells.

    The lanes of a vector share one design, so a kernel call takes symbols of one kind.
    """

    def __init__(self, frame: OfdmFrame) -> None:
        self._frame = frame
        kinds: dict[bytes, int] = {}
        rows = zip(frame.pilots, frame.data_mask, strict=True)
        #: For each row of the pattern, its kind.
        self.kinds = np.array([kinds.setdefault(p.tobytes() + d.tobytes(), len(kinds)) for p, d in rows])
        #: For each kind, its first row in the pattern.
        self.rows: list[int] = np.unique(self.kinds, return_index=True)[1].tolist()
        self._plans: dict[tuple[int, ...], Plan] = {}

    def plan(self, shape: tuple[int, ...], start_symbol: int) -> Plan:
        """The plan for samples of this shape, whose first symbol is at `start_symbol` in the pattern."""
        row = self._frame._row(start_symbol)
        n_symbols = self._frame._symbols_in(shape[-1], row)
        n_links = math.prod(shape[:-1])
        key = (row, n_symbols, n_links, shape[-1] if n_links > 1 else 0)
        plan = self._plans.get(key)
        if plan is None:
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            plan = self._plans[key] = self._new_plan(*key)
        return plan

    def _new_plan(self, row: int, n_symbols: int, n_links: int, link_stride: int) -> Plan:
        frame = self._frame
        rows, starts = frame._rows(n_symbols, row), frame.symbol_starts(n_symbols, start_symbol=row)
        places = np.append(0, np.cumsum(frame.n_data[rows]))
        links, kinds, jobs = np.arange(n_links)[:, None], self.kinds[rows], []
        for kind in np.unique(kinds).tolist():
            chosen = np.flatnonzero(kinds == kind)
            columns = (starts[chosen], link_stride), (chosen, n_symbols), (places[chosen], places[-1])
            jobs.append(Jobs(kind, *((first + links * stride).ravel() for first, stride in columns)))
        return Plan(n_symbols, int(starts[-1]) + frame.n_fft if n_symbols else 0, int(places[-1]), jobs)


class Runner:
    """Runs jobs on threads, and lends each thread scratch memory that is allocated once."""

    def __init__(self, n_vectors: int, dtype: np.dtype[Any]) -> None:
        self._new_scratch = partial(new_scratch, n_vectors, dtype)
        self._scratch = _workers.ScratchPool(self._new_scratch())

    def __call__(
        self, work: Callable[[Jobs, NDArray[Any]], T], all_jobs: list[Jobs], n_threads: int
    ) -> list[T]:
        if n_threads == 1:
            return self._run(work, all_jobs)

        def run_share(index: int, _: int) -> list[T]:
            return self._run(work, [jobs.share(index, n_threads) for jobs in all_jobs])

        return [result for share in _workers.share(run_share, n_threads, n_threads) for result in share]

    def _run(self, work: Callable[[Jobs, NDArray[Any]], T], all_jobs: list[Jobs]) -> list[T]:
        scratch = self._scratch.take(self._new_scratch)
        try:
            return [work(jobs, scratch) for jobs in all_jobs]
        finally:
            self._scratch.give_back(scratch)
