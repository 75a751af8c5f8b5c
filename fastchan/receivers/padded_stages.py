"""The two ways from a run of padded blocks to symbols: burst by burst, or block by block. Internal."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks
from fastchan.equalize.padded import KspEqualizer
from fastchan.estimate.padded.burst import BurstEstimator, expand
from fastchan.estimate.padded.expansion import by_block
from fastchan.estimate.padded.setup import Setup, checked_energy, scaled
from fastchan.estimate.padded.tracker import PadTracker
from fastchan.kernels.blocks import Blocks, block_scratch
from fastchan.kernels.lanes import new_scratch
from fastchan.kernels.pad_sums import n_sums, weigh_decisions
from fastchan.modem.constellation import Constellation


class Run(NamedTuple):
    """Whole blocks of all links, for a stage to work on."""

    samples: NDArray[Any]  # (n_links, n_samples), from the first block on
    first: int  # the first block's number
    n_blocks: int
    has_echo: bool  # the samples go on through the last pad's echo, and the stage is to use it
    n_threads: int


class Output(NamedTuple):
    """The first three have a row for each block of each link."""

    symbols: NDArray[Any]
    error_var: NDArray[Any]
    terms: NDArray[Any]  # a block's taps are levels x shapes @ terms
    levels: NDArray[Any]  # one for each of some equal runs of rows
    shapes: NDArray[Any]
    energy: float


class BurstStage:
    """Fits each burst, equalizes it, and on further passes fits it again to the decisions."""

    def __init__(
        self,
        estimator: BurstEstimator,
        equalizer: KspEqualizer,
        scale: float,
        constellation: Constellation | None,
        n_passes: int,
    ) -> None:
        self._estimator, self._equalizer, self._scale = estimator, equalizer, scale
        self._constellation, self._n_passes = constellation, n_passes
        setup, real = estimator.setup, _checks.real_dtype(estimator.setup.dtype)
        #: The blocks that it takes at a time.
        self.n_blocks = setup.n_blocks
        shapes, projection = by_block(setup, estimator.expansion)
        self._shapes = shapes.astype(real, order="C")
        self._projection = projection.reshape(-1, estimator.n_basis).astype(real, order="C")
        if n_passes > 1:
            self._products = estimator.products(shapes.mean(axis=0) @ projection)

    def __call__(self, run: Run, state: None) -> tuple[Output, None]:
        estimator, setup = self._estimator, self._estimator.setup
        n_bursts, n_rows = run.n_blocks // self.n_blocks, len(run.samples) * run.n_blocks
        symbols, levels = np.empty((n_rows, setup.n_data), setup.dtype), np.empty(len(run.samples) * n_bursts)
        error_var = np.empty(symbols.shape, self._shapes.dtype)
        terms = np.empty((n_rows, self._shapes.shape[1], setup.n_taps), setup.dtype)
        period = self._equalizer._frame.n_blocks

        def work(bursts: NDArray[Any], amplitudes: NDArray[Any], numbers: slice) -> None:
            blocks = self._equalizer._blocks(len(bursts), bursts.shape[1], run.first + period, self.n_blocks)
            if run.first == 0:  # no pad came before each link's first burst
                blocks.rows[-numbers.start % n_bursts * self.n_blocks :: run.n_blocks] += period
            rows = slice(numbers.start * self.n_blocks, numbers.stop * self.n_blocks)
            symbols[rows], error_var[rows], terms[rows] = self._receive(bursts, blocks, run.has_echo)
            levels[numbers] = amplitudes

        energy = estimator.each_group(run.samples, n_bursts, run.has_echo, self._scale, run.n_threads, work)
        return Output(symbols, error_var, terms, levels, self._shapes, energy), None

    def _receive(
        self, bursts: NDArray[Any], blocks: Blocks, has_echo: bool
    ) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        estimator, setup = self._estimator, self._estimator.setup
        coefficients, seen, error = estimator(bursts, has_echo)
        noise = _working_noise(setup, seen)
        for n_done in range(self._n_passes):
            terms = expand(self._projection, coefficients).reshape(len(blocks.starts), -1, setup.n_taps)
            total = noise if setup.exact or n_done else noise + error
            each = total.repeat(self.n_blocks)
            symbols, error_var = self._equalizer._run(bursts, blocks, self._shapes, terms, each)
            if self._constellation is None or n_done == self._n_passes - 1:
                break
            layout, sums = self._equalizer._layout, np.empty((len(terms), n_sums(setup.n_taps)), setup.dtype)
            weigh_decisions(
                bursts.reshape(-1),
                layout,
                blocks,
                self._shapes,
                _checks.read_only(terms),
                each,
                _soft_decisions(self._constellation, symbols, error_var),
                new_scratch(block_scratch(layout, terms.shape[1]), setup.dtype),
                sums,
            )
            estimator.solve(sums.reshape(len(bursts), self.n_blocks, -1), self._products, noise, coefficients)
        return symbols, error_var, terms


def _working_noise(setup: Setup, seen: NDArray[Any]) -> NDArray[Any]:
    """What the equalizer counts as noise: all that the pads show, but for the paper's method only noise."""
    if setup.noise_var is None:
        return seen
    return np.full_like(seen, setup.noise_var) if setup.exact else np.maximum(seen, setup.noise_var)


def _soft_decisions(
    constellation: Constellation, symbols: NDArray[Any], error_var: NDArray[Any]
) -> NDArray[Any]:
    """Each symbol's mean, given the LLRs of its bits as if those were independent."""
    signs = np.tanh(constellation.llrs(symbols, 2 * error_var))
    if constellation.bits_per_symbol == 1:
        return signs * symbols.dtype.type(constellation.points[0])
    n_levels = constellation.bits_per_symbol // 2
    pairs, means = (
        signs.view(symbols.dtype).reshape(*symbols.shape, n_levels),
        np.zeros_like(error_var[:1, :1]),
    )
    for level in range(n_levels):  # the Gray mapping, from the least significant bits up
        means = np.ascontiguousarray(pairs[..., -1 - level]).view(signs.dtype) * (2**level - means)
    return (means * (1.5 / (4**n_levels - 1)) ** 0.5).view(symbols.dtype)


class Tracks(NamedTuple):
    """What `TrackingStage` remembers of each link."""

    n_done: int
    states: NDArray[Any]
    levels: NDArray[np.float64]


class TrackingStage:
    """Equalizes each block with a line from the previous estimate to its own, held after its stamp."""

    n_blocks = 1

    def __init__(self, setup: Setup, tracker: PadTracker, equalizer: KspEqualizer, scale: float) -> None:
        self._setup, self._tracker, self._equalizer, self._scale = setup, tracker, equalizer, scale
        size = setup.block_size
        shares = np.minimum((np.arange(1, size + 1) + max(tracker.lags(100)[-1], 0)) / size, 1)
        self._shapes = np.column_stack([1 - shares, shares]).astype(_checks.real_dtype(setup.dtype))

    def __call__(self, run: Run, tracks: Tracks | None) -> tuple[Output, Tracks]:
        setup, tracker, n_links = self._setup, self._tracker, len(run.samples)
        if tracks is None:
            tracks = Tracks(0, tracker.new_states(n_links), np.full(n_links, 1 / self._scale))
        samples, states, levels, energy = run.samples, tracks.states.copy(), tracks.levels, 0.0
        n_samples = run.n_blocks * setup.block_size
        if setup.exact and not run.has_echo:
            samples = np.pad(samples[:, :n_samples], [(0, 0), (0, setup.n_taps - 1)])
        if setup.noise_var is None:
            samples, levels = tracker.at_any_scale(samples, states, levels)
        else:
            samples = scaled(samples, self._scale)
            energy = checked_energy(samples[:, :n_samples])
        terms = np.empty((n_links, run.n_blocks, 2, setup.n_taps), setup.dtype)
        terms[:, 0, 0] = states[:, -1 - setup.n_taps : -1]
        has_echo = run.has_echo if setup.exact else run.first > 0
        estimates = tracker(samples, states, tracks.n_done, run.n_blocks, has_echo, run.n_threads)
        terms[:, :, 1], terms[:, 1:, 0] = estimates[..., :-1], estimates[:, :-1, :-1]
        if tracks.n_done == 0:
            terms[:, 0, 0] = terms[:, 0, 1]
        terms, noise = (
            terms.reshape(-1, 2, setup.n_taps),
            _working_noise(setup, estimates[..., -1].real.flatten()),
        )
        blocks = self._equalizer._blocks(n_links, samples.shape[1], run.first, run.n_blocks)
        symbols, error_var = self._equalizer._run(samples, blocks, self._shapes, terms, noise, run.n_threads)
        output = Output(symbols, error_var, terms, levels, self._shapes, energy)
        return output, Tracks(tracks.n_done + run.n_blocks, states, levels)
