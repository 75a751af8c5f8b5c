"""The passes of an OFDM receiver as a pipeline.

Pass 1 has the estimate from the pilots. Each later pass has the last one's fits to all cells, smoothed over
neighbouring symbols. So each pass runs a fixed number of symbols behind the one before it, and a symbol's
result depends only on its place in the stream, not on how the stream was cut into calls.
"""

from __future__ import annotations  # or those of nested functions would be evaluated at every call

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks
from fastchan._buffers import Buffers
from fastchan.estimate.bem.estimator import BemFit, PilotStage
from fastchan.estimate.bem.sliding import RefitSmoother, Tape
from fastchan.kernels.bookkeeping import keep_slots, pick_cells
from fastchan.modem.constellation import Constellation
from fastchan.modem.schedule import Jobs, sorted_slots
from fastchan.receivers.detector import Detector, pass_options
from fastchan.receivers.fused import FusedPass

#: The samples, over all links, that go through the passes together: enough to outweigh Python's share.
_SLICE = 2**17
#: How many symbols a refit looks back and ahead, where the pilots need a window too.
REFIT_PAST, REFIT_FUTURE = 10, 4


class Output(NamedTuple):
    """What a call completed. The arrays' first axis counts links."""

    n_taken: int  # the symbols that went in
    n_samples: int  # of those
    energy: float  # of those, scaled
    symbols: NDArray[Any]
    variances: NDArray[Any]
    coefficients: NDArray[Any]  # (n_links * n_rx, n_symbols, n_basis, n)


class Flight(NamedTuple):
    """The symbols that are between the passes. A call makes a new one and leaves the old as it was."""

    origin: int  # the stream's first symbol
    bank: int  # which of three sets of buffers holds the tapes
    done: tuple[int, ...]  # for each pass, its next symbol
    sources: Tape  # of the pilot filter
    bodies: Tape
    coefficients: Tape
    symbols: Tape
    variances: Tape
    changes: Tape  # how far the last pass moved the soft decisions
    refits: tuple[Tape, ...]  # one for each pass but the last


class Passes:
    def __init__(
        self,
        stage: PilotStage,
        scale: float,
        constellation: Constellation | None,
        n_passes: int,
        n_rx: int,
        refit_future: int,
        trims_basis: bool,
    ) -> None:
        self.stage, self.scale, self._n_passes, self._n_rx = stage, scale, n_passes, n_rx
        prior, is_windowed = stage.prior, stage.filter.past > 0
        interference = float(prior.leakage.sum())
        # The iterations that the worst symbols need grow with the interference.
        n_iterations = math.ceil(2 + 24 * math.sqrt(interference))
        # Multiply-adds a sample: the band's cost grows with the taps, the iterations' with the basis.
        n_taps, n_basis = prior.mode_taps.shape[1], len(prior.time_powers)
        iterative_cost = (n_iterations + 2) * n_basis * (math.log2(prior.frame.n_fft) + 4)
        self._fused = None
        if stage.is_plain and n_rx == 1 and 3 * n_taps**2 <= iterative_cost:
            self._fused = FusedPass(stage, all_bins=n_passes > 1, trims_basis=trims_basis)
        self._is_single = self._fused is not None and n_passes == 1
        self.n_basis = self._fused.shape[0] if self._fused and self._is_single else n_basis
        self._refit_future = refit_future if is_windowed else 0
        self.latency = stage.filter.future + (n_passes - 1) * self._refit_future
        #: Makes a `BemFit` of an output's coefficients.
        self.fit: Callable[[NDArray[Any]], BemFit] = partial(stage.fit, scale=scale)
        self._terms = (n_basis, len(prior.delay_powers))
        if self._fused and self._is_single:
            self.fit, self._terms = partial(self._fused.fit, scale=scale), self._fused.shape
            return

        self._smoother = RefitSmoother(
            prior, stage.error, REFIT_PAST * is_windowed, self._refit_future, stage.dtype
        )
        # Random data leave n unknowns on m cells only nearly orthogonal: the curvature reaches
        # (1 + sqrt(n / m))^2 times its mean, and whole steps diverge. A window of symbols averages that out.
        damping = 1 if is_windowed else 1 + 3 * self._smoother.n_unknowns / len(prior.bins)
        self._detector = Detector(stage, constellation, damping, n_rx)
        self._cells = np.flatnonzero(prior.frame.data_mask) % prior.frame.n_fft
        self._one_kind = np.zeros(prior.frame.period, np.int64)
        spacing = self._detector.spacing
        self._options = pass_options(stage, n_passes, n_iterations, spacing, is_fused=self._fused is not None)
        self._settled = 0.01 * spacing**2
        # A call keeps the bank that it started from, and alternates between the other two.
        self._banks, self._work, self._step = [Buffers() for _ in range(3)], Buffers(), 0

    def __call__(
        self,
        flight: Flight | None,
        values: NDArray[Any],
        first: int,
        ends: bool,
        n_threads: int,
        memory: Buffers,
    ) -> tuple[Flight | None, Output]:
        """Take the whole symbols of `values` (n_links * n_rx, n_samples), from symbol number `first` on."""
        stage, schedule, n_links = self.stage, self.stage.schedule, len(values) // self._n_rx
        if self._fused and self._is_single:
            plan = schedule.next_plan(values.shape, first)
            symbols, variances, coefficients = self.outputs(memory, n_links, plan.n_symbols, plan.n_data)
            energy = self._fused(values, self.scale, plan.jobs, n_threads, (coefficients, symbols, variances))
            return None, Output(plan.n_symbols, plan.n_samples, energy, symbols, variances, coefficients)

        frame, flight = stage.prior.frame, flight or self._take_off(first, len(values))
        start, stop = flight.done[-1], first + frame._symbols_in(values.shape[-1], first % frame.period)
        n_out = (stop if ends else max(stop - self.latency, start)) - start
        symbols, variances, coefficients = self.outputs(memory, n_links, n_out, schedule.n_data(start, n_out))
        energy, banks = 0.0, itertools.cycle([(flight.bank + 1) % 3, (flight.bank + 2) % 3])
        for number in range(first, stop, self._step) if stop > first else [stop] * ends:
            end, before = min(number + self._step, stop), flight.done[-1]
            old, flight = flight, self._moved(flight, end, ends and end == stop, next(banks))
            sample, bodies = schedule.n_samples(first, number - first), flight.bodies.between(number, end)
            energy += stage.cut(values, sample, number, self.scale, bodies)
            self._advance(old, flight, n_threads)
            done = flight.done[-1]
            grids, spreads = flight.symbols.between(before, done), flight.variances.between(before, done)
            where = before % frame.period, schedule.n_data(start, before - start)
            pick_cells(grids, spreads, self._cells, frame._data_edges, *where, symbols, variances)
            coefficients[:, before - start : done - start] = flight.coefficients.between(
                before, done
            ).swapaxes(0, 1)
        # An empty chunk doesn't fix the batch axes, so nothing is kept before the first symbol.
        kept = flight if stop > flight.origin else None
        return kept, Output(
            stop - first, schedule.n_samples(first, stop - first), energy, symbols, variances, coefficients
        )

    def outputs(
        self, memory: Buffers, n_links: int, n_symbols: int, n_cells: int
    ) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The arrays of an `Output`."""
        dtype = self.stage.dtype
        return (
            memory.take("symbols", (n_links, n_cells), dtype),
            memory.take("error_var", (n_links, n_cells), self.stage.basis.dtype),
            memory.take("coefficients", (n_links * self._n_rx, n_symbols, *self._terms), dtype),
        )

    def rehearse(self, first: int, n_streams: int, capacity: int) -> None:
        """Run on silence, so that a stream from symbol `first` on finds everything ready."""
        stage, schedule, flight = self.stage, self.stage.schedule, None
        if self._is_single:
            schedule.next_plan((n_streams, capacity + 4 * stage.prior.frame.n_fft), first)
        n_symbols = stage.filter.past + REFIT_PAST + self.latency + stage.prior.cycle
        for count in [1, 1, *[16] * (1 + n_symbols // 16)]:
            silence = np.zeros((n_streams, schedule.n_samples(first, count)), stage.dtype)
            flight, _ = self(flight, _checks.read_only(silence), first, False, 1, Buffers())
            first += count

    def _take_off(self, origin: int, n_streams: int) -> Flight:
        prior, dtype, n_links = self.stage.prior, self.stage.dtype, n_streams // self._n_rx

        if self._step != (step := max(_SLICE // prior.frame.n_fft // max(n_streams, 1), 16)):
            n_rows = step + self.latency + max(self.stage.filter.past, self._smoother.past)
            self._banks, self._work, self._step = [Buffers(n_rows) for _ in range(3)], Buffers(n_rows), step

        def empty(*shape: int, is_real: bool = False) -> Tape:
            return Tape(origin, np.empty((0, *shape), _checks.real_dtype(dtype) if is_real else dtype))

        terms = empty(n_streams, *self._terms)
        return Flight(
            origin,
            bank=-1,
            done=(origin,) * self._n_passes,
            sources=empty(n_streams, self.stage.filter.source_size),
            bodies=empty(n_streams, prior.frame.n_fft),
            coefficients=terms,
            symbols=empty(n_links, prior.frame.n_fft),
            variances=empty(n_links, prior.frame.n_fft, is_real=True),
            changes=empty(n_links, is_real=True),
            refits=(terms,) * (self._n_passes - 1),
        )

    def _moved(self, old: Flight, end: int, ends: bool, bank: int) -> Flight:
        """With room for the symbols before `end`, and each pass's goal."""
        pilots, buffers, kept = self.stage.filter, self._banks[bank], old.done[-1] - self._smoother.past
        lags = [pilots.future + index * self._refit_future for index in range(self._n_passes)]
        return Flight(
            old.origin,
            bank,
            tuple(end if ends else max(end - lag, done) for lag, done in zip(lags, old.done, strict=True)),
            old.sources.moved(old.done[0] - pilots.past, end, buffers, "sources"),
            old.bodies.moved(old.done[-1], end, buffers, "bodies"),
            old.coefficients.moved(old.done[-1], end, buffers, "coefficients"),
            old.symbols.moved(old.done[-1], end, buffers, "symbols"),
            old.variances.moved(old.done[-1], end, buffers, "variances"),
            old.changes.moved(old.done[-1], end, buffers, "changes"),
            tuple(tape.moved(kept, end, buffers, f"refits {i}") for i, tape in enumerate(old.refits)),
        )

    def _advance(self, old: Flight, new: Flight, n_threads: int) -> None:
        """Run each pass from its place in `old` to its goal in `new`."""
        pilots, first, end, work = self.stage.filter, old.bodies.end, new.bodies.end, self._work
        pilots.measure(new.bodies.between(first, end), first, new.sources.between(first, end), work)
        for index, (start, stop) in enumerate(zip(old.done, new.done, strict=True)):
            if start == stop or not new.changes.array.size:
                continue
            coefficients = new.coefficients.between(start, stop)
            if index == 0:
                errors = pilots.estimate(new.sources, new.origin, start, coefficients, work)
            else:
                known = new.refits[index - 1]
                known = Tape(known.first, known.between(known.first, new.done[index - 1]))
                errors = self._smoother.apply(known, new.origin, start, coefficients, work)
            errors += self.stage.prior.noise_var
            self._detect(new, index, start, stop, errors, n_threads)

    def _detect(
        self, flight: Flight, index: int, start: int, stop: int, noise_vars: NDArray[Any], n_threads: int
    ) -> None:
        options, n_rx = self._options[index], self._n_rx
        n_symbols, n_links = stop - start, flight.changes.array.shape[1]

        def by_slot(tape: Tape, *axes: int) -> NDArray[Any]:
            return tape.between(start, stop).reshape(n_symbols * n_links, *axes, *tape.array.shape[2:])

        samples, coefficients = by_slot(flight.bodies, n_rx), by_slot(flight.coefficients, n_rx)
        symbols, variances, changes = map(by_slot, (flight.symbols, flight.variances, flight.changes))
        refitted = by_slot(flight.refits[index], n_rx) if options.refits else coefficients
        if not options.equalizes:
            self._solve_exactly(samples, start, n_symbols, n_links, symbols, variances, n_threads)
        noise = self._work.take("noise", (n_symbols, n_links), changes.dtype)
        noise[...] = noise_vars[:, None]
        table = sorted_slots(self._one_kind, 1, start, n_symbols, n_links, self._work)[0].table
        n_slots = table.shape[1]
        if index > 1:  # a symbol whose decisions the last pass only confirmed is finished
            n_slots = keep_slots(changes, self._settled, table)
            if options.refits:
                refitted[...] = by_slot(flight.refits[index - 1], n_rx)
        inputs, outputs = (samples, coefficients, noise.reshape(-1)), (symbols, variances, refitted, changes)
        self._detector(inputs, table[0, :n_slots], table[1, :n_slots], options, outputs, n_threads)

    def _solve_exactly(
        self,
        samples: NDArray[Any],
        first: int,
        n_symbols: int,
        n_links: int,
        symbols: NDArray[Any],
        variances: NDArray[Any],
        n_threads: int,
    ) -> None:
        assert self._fused is not None
        schedule, work, jobs, n_listed = self.stage.schedule, self._work, [], 0
        starts, places = work.take("runs", (n_symbols, n_links, 2), np.int64).reshape(2, -1)
        for kind, (slots, _) in sorted_slots(
            schedule.kinds, len(schedule.rows), first, n_symbols, n_links, work
        ):
            part, n_listed = slice(n_listed, n_listed + len(slots)), n_listed + len(slots)
            np.multiply(slots, samples.shape[-1], out=starts[part])
            np.multiply(slots, symbols.shape[-1], out=places[part])
            jobs.append(Jobs(kind, starts[part], slots, places[part]))
        taps = work.take("taps", (n_symbols, n_links, *self._fused.shape), samples.dtype)
        self._fused(_checks.read_only(samples), 1.0, jobs, n_threads, (taps, symbols, variances))
