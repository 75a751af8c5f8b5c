"""The passes of an OFDM receiver as a pipeline.

Pass 1 has the estimate from the pilots. Each later pass has the last one's fits to all cells, smoothed over
neighbouring symbols. So each pass runs a fixed number of symbols behind the one before it, and a symbol's
result depends only on its place in the stream, not on how the stream was cut into calls.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks
from fastchan.estimate.bem import BemFit, PilotStage
from fastchan.estimate.sliding import RefitSmoother, Tape
from fastchan.kernels.detect import detect_ofdm, detect_scratch
from fastchan.modem.constellation import Constellation
from fastchan.modem.schedule import Jobs, Plan, Runner
from fastchan.receivers.detector import detector_tables, pass_options
from fastchan.receivers.fused import FusedPass

#: The symbols, over all links, that go through the passes together: enough to fill the lanes.
_SLICE = 128
#: How many symbols a refit looks back and ahead, where the pilots need a window too.
REFIT_PAST, REFIT_FUTURE = 10, 4


class Output(NamedTuple):
    """What a call completed. The arrays' first axis counts links."""

    n_symbols: int
    symbols: NDArray[Any]
    variances: NDArray[Any]
    coefficients: NDArray[Any]  # (n_links * n_rx, n_symbols, n_basis, n)
    to_fit: Callable[[NDArray[Any]], BemFit]
    energy: float  # of the scaled samples that went in


class Flight(NamedTuple):
    """The symbols that are between the passes. A call makes a new one and leaves the old as it was."""

    origin: int  # the stream's first symbol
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
        self.stage, self._scale, self._n_passes, self._n_rx = stage, scale, n_passes, n_rx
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
        if self._is_single:
            return

        self._smoother = RefitSmoother(
            prior, stage.error, REFIT_PAST * is_windowed, self._refit_future, stage.dtype
        )
        # Random data leave n unknowns on m cells only nearly orthogonal: the curvature reaches
        # (1 + sqrt(n / m))^2 times its mean, and whole steps diverge. A window of symbols averages that out.
        damping = 1 if is_windowed else 1 + 3 * self._smoother.n_unknowns / len(prior.bins)
        self._tables = detector_tables(stage, constellation, damping)
        self._is_data = prior.frame.data_mask[:, prior.bins]
        self._runner = Runner(detect_scratch(self._tables, n_rx), stage.dtype)
        spacing = float(np.diff(self._tables.levels)[0])
        self._options = pass_options(stage, n_passes, n_iterations, spacing, is_fused=self._fused is not None)
        self._settled = 0.01 * spacing**2

    def __call__(
        self, flight: Flight | None, values: NDArray[Any], first: int, plan: Plan, ends: bool, n_threads: int
    ) -> tuple[Flight | None, Output]:
        """Take the whole symbols of `values` (n_links * n_rx, n_samples), from symbol number `first` on."""
        if self._is_single:
            return None, self._single_pass(values, plan, n_threads)
        stage, frame = self.stage, self.stage.prior.frame
        flight = flight or self._take_off(first, len(values))
        start, stop, n_links = flight.done[-1], first + plan.n_symbols, len(values) // self._n_rx
        n_out = (stop if ends else max(stop - self.latency, start)) - start
        rows = frame._rows(n_out, start)
        places = np.append(0, np.cumsum(frame.n_data[rows]))
        symbols = np.empty((n_links, places[-1]), stage.dtype)
        variances = np.empty(symbols.shape, symbols.real.dtype)
        coefficients = np.empty((len(values), n_out, *flight.coefficients.array.shape[2:]), stage.dtype)

        energy, step = 0.0, max(_SLICE // max(n_links, 1), 16)
        for number in range(first, stop, step) if plan.n_symbols else [stop] * ends:
            count, before = min(step, stop - number), flight.done[-1]
            bodies = stage.bodies(values, number, count)
            values = values[:, np.sum(frame.n_cp[frame._rows(count, number)]) + count * frame.n_fft :]
            energy += _rescale(bodies, self._scale)
            if not energy < max_energy(stage.dtype):
                break
            flight = self._advance(flight, bodies, ends and number + count == stop, n_threads)
            done = slice(before - start, flight.done[-1] - start)
            mask = self._is_data[rows[done]]
            cells, part = np.flatnonzero(mask), slice(places[done.start], places[done.stop])
            for tape, out in ((flight.symbols, symbols), (flight.variances, variances)):
                grids = tape.between(before, flight.done[-1]).swapaxes(0, 1).reshape(n_links, mask.size)
                grids.take(cells, axis=1, out=out[:, part], mode="clip")
            coefficients[:, done] = flight.coefficients.between(before, flight.done[-1]).swapaxes(0, 1)
        to_fit = partial(stage.fit, scale=self._scale)
        # An empty chunk doesn't fix the batch axes, so nothing is kept before the first symbol.
        kept = flight if stop > flight.origin else None
        return kept, Output(n_out, symbols, variances, coefficients, to_fit, energy)

    def _single_pass(self, values: NDArray[Any], plan: Plan, n_threads: int) -> Output:
        assert self._fused is not None
        coefficients = np.empty((len(values), plan.n_symbols, *self._fused.shape), values.dtype)
        symbols = np.empty((len(values), plan.n_data), values.dtype)
        variances = np.empty(symbols.shape, self._fused.basis.dtype)
        energy = self._fused(values, self._scale, plan.jobs, n_threads, (coefficients, symbols, variances))
        to_fit = partial(self._fused.fit, scale=self._scale)
        return Output(plan.n_symbols, symbols, variances, coefficients, to_fit, energy)

    def _take_off(self, origin: int, n_streams: int) -> Flight:
        prior, dtype, n_links = self.stage.prior, self.stage.dtype, n_streams // self._n_rx

        def empty(*shape: int, is_real: bool = False) -> Tape:
            return Tape(origin, np.empty((0, *shape), _checks.real_dtype(dtype) if is_real else dtype))

        terms = empty(n_streams, len(prior.time_powers), len(prior.delay_powers))
        return Flight(
            origin,
            done=(origin,) * self._n_passes,
            sources=empty(n_streams, self.stage.filter.source_size),
            bodies=empty(n_streams, prior.frame.n_fft),
            coefficients=terms,
            symbols=empty(n_links, len(prior.bins)),
            variances=empty(n_links, len(prior.bins), is_real=True),
            changes=empty(n_links, is_real=True),
            refits=(terms,) * (self._n_passes - 1),
        )

    def _advance(self, old: Flight, bodies: NDArray[Any], ends: bool, n_threads: int) -> Flight:
        """Add symbols, and run each pass as far as it can go."""
        pilots, first, noise_var = self.stage.filter, old.bodies.end, self.stage.prior.noise_var
        end, kept = first + len(bodies), old.done[-1] - self._smoother.past
        lags = [pilots.future + index * self._refit_future for index in range(self._n_passes)]
        new = Flight(
            old.origin,
            tuple(end if ends else max(end - lag, done) for lag, done in zip(lags, old.done, strict=True)),
            old.sources.moved(old.done[0] - pilots.past, end),
            old.bodies.moved(kept, end),
            old.coefficients.moved(kept, end),
            old.symbols.moved(kept, end),
            old.variances.moved(kept, end),
            old.changes.moved(kept, end),
            tuple(tape.moved(kept, end) for tape in old.refits),
        )
        new.bodies.between(first, end)[...] = bodies
        pilots.measure(bodies, first, new.sources.between(first, end))
        for index, (start, stop) in enumerate(zip(old.done, new.done, strict=True)):
            if start == stop:
                continue
            coefficients = new.coefficients.between(start, stop)
            if index == 0:
                errors = pilots.estimate(new.sources, new.origin, start, coefficients)
            else:
                known = new.refits[index - 1]
                known = Tape(known.first, known.between(known.first, new.done[index - 1]))
                errors = self._smoother.apply(known, new.origin, start, coefficients)
            self._detect(new, index, start, stop, noise_var + errors, n_threads)
        return new

    def _detect(
        self, flight: Flight, index: int, start: int, stop: int, noise: NDArray[Any], n_threads: int
    ) -> None:
        options, n_rx = self._options[index], self._n_rx
        n_links = flight.changes.array.shape[1]
        n_slots = (stop - start) * n_links

        def by_slot(tape: Tape, *axes: int) -> NDArray[Any]:
            return tape.between(start, stop).reshape(n_slots, *axes, *tape.array.shape[2:])

        samples, coefficients = by_slot(flight.bodies, n_rx), by_slot(flight.coefficients, n_rx)
        symbols, variances, changes = map(by_slot, (flight.symbols, flight.variances, flight.changes))
        refitted = by_slot(flight.refits[index], n_rx) if options.refits else coefficients
        slots, rows = np.arange(n_slots), self.stage.prior.frame._rows(stop - start, start).repeat(n_links)
        if not options.equalizes:
            self._solve_exactly(samples, rows, symbols, variances, n_threads)
        if index > 1:  # a symbol whose decisions the last pass only confirmed is finished
            slots = slots[changes > self._settled]
            if options.refits:
                refitted[...] = by_slot(flight.refits[index - 1], n_rx)
        noise = noise.astype(changes.dtype).repeat(n_links)

        def work(jobs: Jobs, scratch: NDArray[Any]) -> None:
            inputs = (samples, coefficients, noise, jobs.starts, jobs.numbers, self._tables, options, scratch)
            detect_ofdm(*inputs, symbols, variances, refitted, changes)

        self._runner(work, [Jobs(0, slots, rows[slots], slots)], n_threads)

    def _solve_exactly(
        self,
        samples: NDArray[Any],
        rows: NDArray[Any],
        symbols: NDArray[Any],
        variances: NDArray[Any],
        n_threads: int,
    ) -> None:
        assert self._fused is not None
        kinds, jobs = self.stage.schedule.kinds[rows], []
        for kind in set(kinds.tolist()):
            slots = np.flatnonzero(kinds == kind)
            jobs.append(Jobs(kind, slots * samples.shape[-1], slots, slots * symbols.shape[-1]))
        taps = np.empty((len(rows), *self._fused.shape), samples.dtype)
        self._fused(_checks.read_only(samples), 1.0, jobs, n_threads, (taps, symbols, variances))


def max_energy(dtype: np.dtype[Any]) -> float:
    """Up to this energy of the scaled samples in a call, nothing overflows."""
    return 1e19 if dtype == np.complex64 else 1e100


def _rescale(bodies: NDArray[Any], scale: float) -> float:
    """Scale in place, and return the energy."""
    floats = bodies.reshape(-1).view(bodies.real.dtype)
    with np.errstate(over="ignore"):
        if scale != 1:
            floats *= scale
        return float(np.einsum("i,i", floats, floats))
