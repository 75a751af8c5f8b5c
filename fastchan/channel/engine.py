"""One draw of a channel, and the choice of the kernel that applies it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan import _workers
from fastchan.channel.filters import PathFilters
from fastchan.channel.rays import Plan, Rays, expansion_cost, nominal_lanes, terms_needed
from fastchan.kernels.multipath import fade, fade_scratch_size
from fastchan.kernels.overlap_save import MIN_FFT, fade_by_fft, fft_scratch_size
from fastchan.kernels.sinusoids import MAX_LANES

#: Up to this many paths the direct kernel always runs, since it gives the same bits for any chunks.
MAX_DIRECT_PATHS = 32


class _FftPlan(NamedTuple):
    block_cost: float
    n_fft: int
    hop: int
    n_terms: int


class Engine:
    """Applies rays and filters to a chunk. `reach` bounds the shifts, in cycles a sample. Holds no stream."""

    def __init__(self, rays: Rays, filters: PathFilters, reach: float, dtype: np.dtype[Any]) -> None:
        self.rays, self.filters, self._dtype = rays, filters, dtype
        _, n_rx, n_tx, n_paths, count = rays.steps.shape
        self.plan = plan = Plan.cheapest(reach, count, dtype)
        size = fade_scratch_size(n_rx, n_rx * n_tx * n_paths, count, plan.block_bits, plan.n_terms)
        tables, lanes = filters.tables, nominal_lanes(dtype)
        work = (
            4 * len(tables.routes)
            + 2 * len(tables.terms)
            + 6 * tables.bank.shape[1] * tables.segments[:, 3].sum()
        )
        self._direct_cost = float(work / lanes + len(tables.routes) * plan.cost)
        self._fft_plans = self._plan_ffts(reach) if n_paths > MAX_DIRECT_PATHS else []
        for each in self._fft_plans:
            size = max(size, fft_scratch_size(n_rx, n_paths, count, each.n_fft, each.n_terms))
        self._scratch = np.zeros(size, dtype)

    def _plan_ffts(self, reach: float) -> list[_FftPlan]:
        """The cheapest plan of each FFT size, if it beats the direct kernel. Costs are per antenna pair."""
        _, n_rx, n_tx, n_paths, count = self.rays.steps.shape
        lags, length = np.sort(self.filters.lags), self.filters.filters.shape[-1]
        whole = -(-(int(lags[-1] - lags[0]) + length - 1) // MAX_LANES) * MAX_LANES
        plans = []
        for n_fft in (MIN_FFT << doublings for doublings in range(8)):
            transform = n_fft * (3.0 * math.log2(n_fft) + 8) / nominal_lanes(self._dtype)
            options = []
            for overlap in {whole, n_fft // 8, n_fft // 4, n_fft // 2, n_fft * 3 // 4}:
                n_terms = (
                    terms_needed(reach, n_fft - overlap, self._dtype)
                    if length <= overlap + 1 <= n_fft
                    else None
                )
                if n_terms is not None:
                    n_parts = np.count_nonzero(np.diff((lags - lags[0]) // (overlap + 2 - length))) + 1
                    n_transforms = n_parts * (n_terms + 1 / n_rx) + n_terms / n_tx
                    per_path = expansion_cost(count, n_terms, self._dtype) + 2 * length * n_terms
                    options.append(
                        _FftPlan(
                            n_transforms * transform + n_paths * per_path, n_fft, n_fft - overlap, n_terms
                        )
                    )
            best = min(options, key=lambda plan: plan.block_cost / plan.hop, default=None)
            if best is not None and best.block_cost < best.hop * self._direct_cost:
                plans.append(best)
        return plans

    def _fft_plan_for(self, n: int) -> _FftPlan | None:
        best, least = None, n * self._direct_cost
        for plan in self._fft_plans:
            if (cost := -(-n // plan.hop) * plan.block_cost) < least:
                best, least = plan, cost
        return best

    def apply(
        self, x: NDArray[Any], history: NDArray[Any], start: int, out: NDArray[Any], n_threads: int
    ) -> bool:
        """Fill `out`, and tell whether it and x are finite. Shapes are as in `kernels.multipath.fade`."""
        rays, filters, tables = self.rays, self.filters, self.filters.tables
        by_fft = self._fft_plan_for(x.shape[-1])
        if by_fft is None:
            kernel: Any = fade
            settings: tuple[Any, ...] = (self.plan.block_bits, self.plan.n_terms, *tables[:3])
            weights, rest = tables.weights, [tables.bank]
        else:
            kernel, settings = fade_by_fft, (*by_fft[1:], filters.order, filters.lags)
            weights, rest = filters.filters, []
        if n_threads == 1:
            sinusoids = (rays.steps, rays.phases, rays.amplitudes)
            return kernel(x, history, start, *sinusoids, *settings, weights, *rest, self._scratch, out)

        def work(first: int, last: int) -> bool:
            arrays = (x, history, rays.steps, rays.phases, rays.amplitudes, weights, out)
            inputs, past, *sinusoids, own, result = (a[first:last] if len(a) > 1 else a for a in arrays)
            scratch = np.empty_like(self._scratch)
            return kernel(inputs, past, start, *sinusoids, *settings, own, *rest, scratch, result)

        return all(_workers.share(work, len(out), n_threads))
