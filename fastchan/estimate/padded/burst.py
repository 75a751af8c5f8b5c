"""The estimators that fit a basis expansion to a whole burst. Internal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan import _checks, _workers
from fastchan.estimate.padded.expansion import new_expansion
from fastchan.estimate.padded.setup import NOMINAL_NOISE, Setup, checked_energy
from fastchan.estimate.padded.tracker import PadTracker
from fastchan.kernels.blocks import Blocks, new_blocks
from fastchan.kernels.burst_fit import correlate_pads, exact_scratch, held_scratch, solve_exact, solve_held
from fastchan.kernels.lanes import new_scratch
from fastchan.kernels.pad_sums import FIRST_NOISE, n_sums, pad_scratch, weigh_pads

#: Bursts are worked on in groups of about this many samples, which bounds memory and stays in the cache.
_GROUP_SAMPLES = 2**17
#: A normal matrix is singular where an eigenvalue is less than this share of the largest.
_SINGULAR = 1e-9
#: The published WLS factors each pad's dense Q, at a cost that grows with the cube of its length.
MAX_EXACT_PAD = 1024


class BurstEstimator:
    """One method and its design. Its calls take `bursts` (n_bursts, a burst and its echo) at unit power."""

    def __init__(
        self,
        setup: Setup,
        method: str,
        basis: str | None = None,
        n_basis: int | None = None,
        period: float | None = None,
        forgetting: float | None = None,
        n_iterations: int | None = None,
    ) -> None:
        self.setup, self._method, self._real = setup, method, _checks.real_dtype(setup.dtype)
        if method == "wls" and setup.exact:
            _checks.integer("with exact=True, n_pad", setup.pads.shape[1], at_most=MAX_EXACT_PAD)
        is_default = method == "wls" and not setup.exact
        if basis is None:
            basis = "dkl" if is_default and period is None else "gce"
        self.expansion = new_expansion(setup, basis, n_basis, period)
        self.n_basis, self.size = self.expansion.basis.shape[1], setup.n_blocks * setup.block_size
        self._layout = setup.layout(0)
        self._n_iterations = self._checked_iterations(n_iterations)
        # Where the profile is unknown, any one tap may hold about a third of the power.
        self._precisions = (is_default * min(setup.n_taps, 3) / self.expansion.variances).astype(self._real)

        n_rows, starts = self._layout.known.shape[1], np.arange(setup.n_blocks) * setup.block_size
        during = self.expansion.basis[starts[:, None] + setup.n_data + np.arange(n_rows)]
        self._during, self._centres = during.astype(self._real), during.mean(axis=1).astype(self._real)
        self._pad_products = self.products(self._centres)
        self.forgetting: float | None = None
        if method == "adaptive-bem":
            self._tracker = PadTracker(setup, 0.1 if forgetting is None else forgetting, is_causal=False)
            self.forgetting, self._smoother = self._tracker.forgetting, self._fit_to_stamps()
        elif method in ("ls", "training"):
            self._rows = (0, n_rows) if method == "ls" else (setup.n_taps - 1, setup.pads.shape[1])
            # Without the last echo, and with it.
            grams = (self._checked_gram(during, *self._rows, has_echo) for has_echo in (False, True))
            self._inverses = [np.linalg.inv(gram).T for gram in grams]
        elif not self._precisions.any():
            self._checked_gram(during, 0, n_rows, setup.exact)

    @property
    def _lanes(self) -> int:
        """Not stored, since a pickle may move to another CPU."""
        return len(new_scratch(1, self.setup.dtype))

    def _checked_iterations(self, n_iterations: int | None) -> int:
        if n_iterations is not None:
            return _checks.integer("n_iterations", n_iterations, at_most=100)
        noise = self.setup.noise_var
        # Each solve gains 10 to 15 dB on the interference from data, until it meets the noise.
        return 4 if noise is None else 2 if self.setup.exact else 2 + (noise < 3e-3) + (noise < 1e-4)

    def _checked_gram(self, during: NDArray[Any], start: int, stop: int, has_echo: bool) -> NDArray[Any]:
        """The sum of T^H T in eq. 32 over some rows of each pad, with the unknowns tap by tap."""
        setup, n = self.setup, self.n_basis * self.setup.n_taps
        gram, regressors = np.zeros((n, n), complex), setup.regressors()
        for k, (t, b) in enumerate(zip(regressors, during, strict=True)):
            rows = slice(start, stop if has_echo or k < len(during) - 1 else min(stop, setup.pads.shape[1]))
            design = (t[rows, :, None] * b[rows, None]).reshape(-1, n)
            gram += design.conj().T @ design
        powers = np.linalg.eigvalsh(gram)
        rank = int(np.sum(powers > _SINGULAR * powers[-1]))
        if np.all(setup.pads == setup.pads[0]):  # beyond this, only the motion within a pad tells taps apart
            rank = min(rank, (stop - start) * self.n_basis)
        if rank < n:
            advice = (
                f"use fresh pads, a repeated one of at least {2 * setup.n_taps - 1} symbols, or 'wls'"
                if self._method == "training"
                else "use more pads in a burst, a smaller n_basis, or the default 'wls'"
            )
            raise ValueError(
                f"the {self._method!r} estimator is singular here: {stop - start} samples from each of "
                f"{setup.n_blocks} pads of {setup.pads.shape[1]} fix only {rank} of the {n} unknowns "
                f"({setup.n_taps} taps x {self.n_basis} basis functions); {advice}"
            )
        return gram

    def _fit_to_stamps(self) -> NDArray[Any]:
        """The pseudo-inverse in eq. 30."""
        if self.setup.n_blocks < self.n_basis:
            raise ValueError(
                f"the 'adaptive-bem' estimator needs a pad for each of its {self.n_basis} basis functions, "
                f"but a burst has {self.setup.n_blocks}"
            )
        stamps, basis = self._tracker.stamps(self.setup.n_blocks), self.expansion.basis
        at_stamps = np.column_stack([np.interp(stamps, np.arange(len(basis)), column) for column in basis.T])
        return np.linalg.pinv(at_stamps).astype(self._real, order="C")

    def products(self, rows: NDArray[Any]) -> NDArray[Any]:
        """What `solve_held` needs to know of the basis, from its row for each block."""
        first, second = np.triu_indices(self.n_basis)
        return np.ascontiguousarray(np.hstack([rows[:, first] * rows[:, second], rows]).T, self._real)

    def each_group(
        self,
        samples: NDArray[Any],
        n_bursts: int,
        has_echo: bool,
        scale: float,
        n_threads: int,
        work: Callable[[NDArray[Any], NDArray[Any], slice], None],
    ) -> float:
        """Call work(bursts, their amplitudes in `samples`, their numbers) on all links' first n_bursts.

        `samples` is (n_links, n_samples). Returns the bursts' energy at the working scale.
        """
        length, echo = self.size + has_echo * (self.setup.n_taps - 1), self.setup.n_taps - 1
        group, (link_stride, stride) = max(_GROUP_SAMPLES // self.size, 1), samples.strides
        windows = np.lib.stride_tricks.as_strided(
            samples, (len(samples), n_bursts, length), (link_stride, self.size * stride, stride)
        )

        def run(start: int, stop: int) -> float:
            energy = 0.0
            for first in range(start, stop, group):
                numbers = np.arange(first, min(first + group, stop))
                bursts = np.zeros((len(numbers), self.size + echo), samples.dtype)
                bursts[:, :length] = windows[np.divmod(numbers, n_bursts)]
                levels = self._normalize(bursts, scale)
                energy += checked_energy(bursts)
                work(_checks.read_only(bursts), levels, slice(first, first + len(numbers)))
            return energy

        return sum(_workers.share(run, len(samples) * n_bursts, n_threads))

    def _normalize(self, bursts: NDArray[Any], scale: float) -> NDArray[Any]:
        floats = bursts.view(self._real)
        if self.setup.noise_var is not None:
            if scale != 1:
                with np.errstate(over="ignore"):
                    floats *= scale
            return np.full(len(bursts), 1 / scale)
        peaks = np.abs(floats).max(axis=1)
        peaks[peaks == 0] = 1
        floats /= peaks[:, None]
        sizes = np.sqrt(2 * np.mean(floats**2, axis=1))
        sizes[sizes == 0] = 1
        floats /= sizes[:, None]
        return peaks.astype(float) * sizes

    def __call__(
        self, bursts: NDArray[Any], has_echo: bool
    ) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The coefficients, and for each burst the noise that is seen beside them and their own error."""
        setup, n_bursts = self.setup, len(bursts)
        rows = np.arange(setup.n_blocks, dtype=np.int64)
        rows[-1] += 0 if has_echo else setup.n_blocks
        blocks = new_blocks(n_bursts, bursts.shape[1], rows, setup.block_size)
        noise = np.full(n_bursts, FIRST_NOISE if setup.noise_var is None else setup.noise_var, self._real)
        n_last = setup.pads.shape[1] + has_echo * (setup.n_taps - 1)
        if self._method == "wls":
            coefficients = np.zeros((n_bursts, self.n_basis, setup.n_taps), setup.dtype)
            for _ in range(self._n_iterations + 1):  # with no channel yet, the first is plain least squares
                if setup.exact:
                    scratch = new_scratch(exact_scratch(self._layout, self.n_basis, self._lanes), setup.dtype)
                    solve_exact(bursts, self._layout, self._during, n_last, noise, scratch, coefficients)
                else:
                    self.solve(
                        self._sums(bursts, blocks, coefficients, noise),
                        self._pad_products,
                        noise,
                        coefficients,
                    )
                if setup.noise_var is None:
                    noise = self._measure(bursts, blocks, coefficients, noise)[0]
        elif self._method == "adaptive-bem":
            estimates = self._tracker(bursts, self._tracker.new_states(n_bursts), 0, setup.n_blocks, has_echo)
            coefficients = expand(self._smoother, np.ascontiguousarray(estimates[..., :-1]))
        else:
            sums = np.empty((n_bursts, setup.n_taps, self.n_basis), setup.dtype)
            correlate_pads(bursts, self._layout, self._during, *self._rows, n_last, sums)
            solved = (sums.reshape(n_bursts, 1, -1) @ self._inverses[has_echo]).reshape(sums.shape)
            coefficients = solved.mT.astype(setup.dtype, order="C")
        if setup.noise_var is None and self._method != "wls":
            for _ in range(2):  # the lower the noise is taken to be, the less of the data counts as noise
                noise = self._measure(bursts, blocks, coefficients, noise)[0]
        return coefficients, *self._measure(bursts, blocks, coefficients, noise)

    def _sums(
        self, bursts: NDArray[Any], blocks: Blocks, coefficients: NDArray[Any], noise: NDArray[Any]
    ) -> NDArray[Any]:
        setup = self.setup
        sums = np.empty((len(blocks.starts), n_sums(setup.n_taps)), setup.dtype)
        weigh_pads(
            bursts.reshape(-1),
            self._layout,
            blocks,
            expand(self._centres, coefficients).reshape(-1, setup.n_taps),
            np.maximum(noise, setup.held_error).repeat(setup.n_blocks),
            new_scratch(pad_scratch(self._layout), setup.dtype),
            sums,
        )
        return sums.reshape(len(bursts), setup.n_blocks, -1)

    def solve(
        self, sums: NDArray[Any], products: NDArray[Any], noise: NDArray[Any], coefficients: NDArray[Any]
    ) -> None:
        """Step `coefficients`, in place, to the solution for these sums of each block."""
        setup = self.setup
        scratch = new_scratch(
            held_scratch(setup.n_blocks, self.n_basis, setup.n_taps, self._lanes), setup.dtype
        )
        solve_held(
            sums, products, noise[:, None] * self._precisions, self._layout.round_off, scratch, coefficients
        )

    def _measure(
        self, bursts: NDArray[Any], blocks: Blocks, coefficients: NDArray[Any], noise: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The noise in the pads' residual, which the fit has made too small by the share that it absorbed."""
        measure = self._sums(bursts, blocks, coefficients, noise)[..., -1].sum(axis=1)
        n_rows = np.maximum(measure.imag, 1e-20)
        absorbed = np.minimum(coefficients[0].size / n_rows, 0.5)
        seen = measure.real / (n_rows * (1 - absorbed))
        if self.setup.noise_var is None and self.setup.pads.size < 2 * self.setup.n_taps + 2:
            # The taps can fit so few samples all but exactly, whatever the noise.
            seen = np.maximum(seen, NOMINAL_NOISE * np.mean(np.abs(bursts) ** 2, axis=1))
        return seen, seen * absorbed


def expand(basis: NDArray[Any], coefficients: NDArray[Any]) -> NDArray[Any]:
    """basis @ coefficients, for a real basis, at the cost of a real product."""
    return (basis @ coefficients.view(basis.dtype)).view(coefficients.dtype)
