"""One pass of the iterative OFDM receiver, one symbol a lane: cancel, equalize, decide, and refit.

Soft decisions from the last pass give each cell a mean s and a variance p; a pilot has p = 0. The pass
subtracts H s from the samples, and finds the MMSE estimate p x of what is left from

    (H^H H P + v I) x = H^H (r - H s),      P = diag(p),

by conjugate gradients in the inner product that P weights. That is quick where few cells are in doubt,
and exact at once for a static channel. Each cell's output then leaves out its own prior, as a demapper needs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan.kernels.ici import STAGGER, IciTables, add_matched, spectrum, transmit
from fastchan.kernels.jit import kernel
from fastchan.kernels.lanes import SLACK, check_runs, from_lanes, multiply, to_lanes
from fastchan.kernels.mmse import LEAST_GAIN
from fastchan.kernels.simd import (
    Pointer,
    Vector,
    abs2,
    as_complex_vectors,
    as_vectors,
    conj,
    flush_subnormals,
    imag,
    make_complex,
    maximum,
    minimum,
    mul_add,
    mul_sub,
    pointer,
    real,
    restore_subnormals,
    splat,
    total,
    width,
)
from fastchan.kernels.simd.loops import keep_rolled
from fastchan.kernels.soft import soft_symbol

_BINS_IN_CACHE = 32


class DetectTables(NamedTuple):
    ici: IciTables
    probes: NDArray[Any]  # (n_probes, n_basis): the time basis at a few instants
    synthesis: NDArray[Any]  # (n_bins, n_modes): the delay basis
    analysis: NDArray[Any]  # (n_modes, n_bins): its conjugate transpose
    pilots: NDArray[Any]  # (period, n_bins)
    data_mask: NDArray[Any]  # (period, n_bins), real
    steps: NDArray[Any]  # (period,): the length of a refit's step when all decisions are sure
    levels: NDArray[Any]  # the values of a symbol's real part, and of its imaginary part
    is_diagonal: bool  # BPSK: both parts carry the same bit
    round_off: float  # times the channel's power, this is added to the noise


class PassOptions(NamedTuple):
    has_decisions: bool  # `symbols` and `variances` hold an earlier pass's
    equalizes: bool  # replace them
    refits: bool  # write `refitted` and `changes`
    n_functions: int  # how many of the time basis matter to the solver
    max_iterations: int
    caution: float  # the factor on the last pass's variances, whose errors have heavy tails
    soaked: float  # the share of the power in doubt that is added to the measured noise
    tolerance: float  # stop when the error that is left has this many times the energy of one noise sample


class _Work(NamedTuple):
    """Scratch. The rows have n_bins entries."""

    samples: Pointer  # (n_rx, n_fft)
    coefficients: Pointer  # (n_rx, n_basis, n_modes)
    responses: Pointer  # (n_rx, n_basis, n_bins)
    pilots: Pointer
    symbols: Pointer
    means: Pointer
    residual: Pointer
    direction: Pointer
    weighted: Pointer
    product: Pointer
    error: Pointer  # (n_fft,)
    buffer: Pointer  # (2 n_fft,), or room for the probes
    mask: Pointer  # real, like the rest
    variances: Pointer
    doubts: Pointer  # p, with three more entries at each end
    scales: Pointer


@kernel(inner=True, inline=True)
def _sizes(tables: DetectTables, n_rx: int) -> tuple[int, int, int, int, int]:
    """In complex vectors: samples, coefficients, responses, a row, and the buffer."""
    (n_basis, n_fft), (n_bins, n_modes) = tables.ici.functions.shape, tables.synthesis.shape
    buffer = max(2 * n_fft + STAGGER, n_modes, _BINS_IN_CACHE * len(tables.probes)) + SLACK
    return (
        n_rx * n_fft + SLACK,
        n_rx * n_basis * n_modes + SLACK,
        n_rx * n_basis * n_bins,
        n_bins + 2 * SLACK,
        buffer,
    )


@kernel(inner=True, inline=True)
def detect_scratch(tables: DetectTables, n_rx: int) -> int:
    """The complex vectors of scratch that a pass takes."""
    samples, coefficients, responses, row, buffer = _sizes(tables, n_rx)
    return samples + coefficients + responses + 9 * row + len(tables.ici.roots) + buffer + 1


@kernel(inner=True, inline=True)
def _carve(tables: DetectTables, n_rx: int, scratch: Pointer) -> _Work:
    samples, coefficients, responses, row, buffer = _sizes(tables, n_rx)
    rows = scratch + (samples + coefficients + responses)
    error = rows + 7 * row
    reals = as_vectors(error + (len(tables.ici.roots) + buffer))
    return _Work(
        scratch, scratch + samples, scratch + (samples + coefficients),
        rows, rows + row, rows + 2 * row, rows + 3 * row, rows + 4 * row, rows + 5 * row, rows + 6 * row,
        error, error + len(tables.ici.roots),
        reals, reals + row, reals + (2 * row + 3), reals + 3 * row,
    )  # fmt: skip


@kernel(inner=True)
def _decide(tables: DetectTables, w: _Work, caution: float) -> Vector:
    """Means and doubts from symbols and variances. Returns how far the means moved, plus the doubts."""
    change = splat(w.mask, 0)
    for k in range(len(tables.synthesis)):
        u, variance = w.symbols[k], maximum(caution * w.variances[k], 1e-30)
        if tables.is_diagonal:
            both = 0.5 * (real(u) + imag(u))
            u, variance = make_complex(both, both), 0.5 * variance
        mean, doubt = soft_symbol(u, variance, pointer(tables.levels), len(tables.levels))
        mean, doubt = mul_add(w.mask[k], mean, w.pilots[k]), w.mask[k] * doubt
        change += abs2(mean - w.means[k]) + doubt
        w.means[k], w.doubts[k] = mean, doubt
    return change


@kernel(inner=True)
def _cancel(tables: DetectTables, w: _Work, antenna: int) -> Vector:
    """error = r - H s for one antenna. Returns its energy."""
    (n_basis, n_fft), energy = tables.ici.functions.shape, splat(w.mask, 0)
    responses = w.responses + antenna * n_basis * len(tables.synthesis)
    transmit(tables.ici, responses, n_basis, w.means, w.error, w.buffer)
    for n in range(n_fft):
        w.error[n] = w.samples[antenna * n_fft + n] - w.error[n]
        energy += abs2(w.error[n])
    return energy


@kernel(inner=True, inline=True)
def _dot(a: Vector, b: Vector) -> Vector:
    return mul_add(real(a), real(b), imag(a) * imag(b))


@kernel(inner=True)
def _solve(tables: DetectTables, options: PassOptions, w: _Work, n_rx: int, v: Vector) -> None:
    """x, in `symbols`. A lane stops by its own test, so the others don't change its result."""
    n_bins, stride = len(tables.synthesis), len(tables.ici.functions) * len(tables.synthesis)
    x, r, d, q, p = w.symbols, w.residual, w.direction, w.product, w.doubts
    rho = splat(v, 0)
    for k in range(n_bins):
        x[k], d[k] = splat(v, 0j), r[k] * w.scales[k]
        rho += _dot(r[k], p[k] * d[k])
    for _ in range(options.max_iterations):
        is_active = minimum(maximum(rho / v - options.tolerance, 0) * 1e30, 1)
        if total(is_active) == 0:
            break
        for k in range(n_bins):
            w.weighted[k], q[k] = p[k] * d[k], v * d[k]
        for antenna in range(n_rx):
            responses = w.responses + antenna * stride
            transmit(tables.ici, responses, options.n_functions, w.weighted, w.error, w.buffer)
            add_matched(tables.ici, responses, options.n_functions, w.error, q, w.buffer)
        curvature = splat(v, 0)
        for k in range(n_bins):
            curvature += _dot(w.weighted[k], q[k])
        alpha, last = is_active * rho / maximum(curvature, 1e-30), rho
        rho = splat(v, 0)
        for k in range(n_bins):
            x[k], r[k] = mul_add(alpha, d[k], x[k]), mul_sub(alpha, q[k], r[k])
            rho = mul_add(abs2(r[k]) * p[k], w.scales[k], rho)
        beta = is_active * rho / maximum(last, 1e-30)
        for k in range(n_bins):
            d[k] = mul_add(beta, d[k], r[k] * w.scales[k])
    for k in range(n_bins):  # one Jacobi step comes free, and settles the cells that P hides
        x[k] = mul_add(r[k], w.scales[k], x[k])


@kernel(inner=True)
def _error_variances(tables: DetectTables, w: _Work, n_rx: int, v: Vector) -> None:
    """The variance of each cell's estimate without its own prior, by the argument of `kernels.mmse`.

    The interference comes from cells with the mean doubt of its neighbours, weighted as 1 / distance^2.
    """
    (n_probes, n_basis), n_bins, p = tables.probes.shape, len(tables.synthesis), w.doubts
    for i in range(3):
        p[-1 - i], p[n_bins + i] = p[(-1 - i) % n_bins], p[i % n_bins]
    powers = as_vectors(w.buffer)
    for first in range(0, n_bins, _BINS_IN_CACHE):
        count = min(_BINS_IN_CACHE, n_bins - first)
        for i in range(count * n_probes):
            powers[i] = splat(v, 0)
        for antenna in range(n_rx):
            for t in range(n_probes):
                probe, responses = (
                    pointer(tables.probes) + t * n_basis,
                    w.responses + (antenna * n_basis * n_bins + first),
                )
                for i in range(count):
                    value = splat(v, 0j)
                    for q in range(n_basis):
                        keep_rolled()
                        value = mul_add(probe[q], responses[q * n_bins + i], value)
                    powers[i * n_probes + t] += abs2(value)
        for i in range(count):
            near = p + (first + i)
            doubt = (36 * (near[-1] + near[1]) + 9 * (near[-2] + near[2]) + 4 * (near[-3] + near[3])) * (
                1 / 98
            )
            signal, error = splat(v, 0), splat(v, 0)
            for t in range(n_probes):
                keep_rolled()
                inverse = 1 / mul_add(doubt, powers[i * n_probes + t], v)
                signal, error = mul_add(powers[i * n_probes + t], inverse, signal), mul_add(v, inverse, error)
            w.variances[first + i] = error / maximum(signal, LEAST_GAIN * error)


@kernel(inner=True)
def _equalize(tables: DetectTables, options: PassOptions, w: _Work, n_rx: int, noise: Vector) -> None:
    (n_basis, n_fft), n_bins = tables.ici.functions.shape, len(tables.synthesis)
    energy, power, unsure = splat(noise, 0), splat(noise, 0), splat(noise, 0)
    for k in range(n_bins):
        gain = splat(noise, 0)
        for q in range(n_rx * n_basis):
            keep_rolled()
            gain += abs2(w.responses[q * n_bins + k])
        w.residual[k], w.scales[k] = splat(noise, 0j), gain * w.doubts[k]
        power, unsure = power + gain, unsure + w.scales[k]
    for antenna in range(n_rx):
        energy += _cancel(tables, w, antenna)
        responses = w.responses + antenna * n_basis * n_bins
        add_matched(tables.ici, responses, options.n_functions, w.error, w.residual, w.buffer)
    if options.has_decisions:
        # What is left shows the channel's error too.
        noise = maximum(noise, mul_add(options.soaked, unsure, energy) * (1 / (n_rx * n_fft)))
    v = maximum(mul_add(power, tables.round_off / n_bins, noise), tables.round_off**2)
    for k in range(n_bins):
        w.scales[k] = 1 / (w.scales[k] + v)
    _solve(tables, options, w, n_rx, v)
    _error_variances(tables, w, n_rx, v)
    for k in range(n_bins):
        w.symbols[k] = mul_add(w.doubts[k] + w.variances[k], w.symbols[k], w.means[k])


@kernel(inner=True)
def _refit(tables: DetectTables, w: _Work, n_rx: int, step: Vector) -> None:
    """Move the coefficients one Newton step up this symbol's likelihood.

    The slope is that of expectation-maximization. For the curvature, the modes count as orthogonal, and a
    cell counts by 1 - p / variance: the share of an error in it that its soft decision doesn't follow.
    """
    (n_bins, n_modes), n_basis = tables.synthesis.shape, len(tables.ici.functions)
    whole, sure = splat(step, 1e-30), splat(step, 0)
    for k in range(n_bins):
        energy = abs2(w.means[k]) + w.doubts[k]
        whole, sure = whole + energy, mul_add(energy, 1 - w.doubts[k] / maximum(w.variances[k], 1e-30), sure)
    step *= whole / maximum(sure, whole * (1 / 3))
    for antenna in range(n_rx):
        _cancel(tables, w, antenna)
        for q in range(n_basis):
            values, index = spectrum(tables.ici, q, w.error, w.buffer), antenna * n_basis + q
            for k in range(n_bins):
                slope = conj(w.means[k]) * values[tables.ici.bins[k]]
                w.product[k] = mul_sub(w.doubts[k], w.responses[index * n_bins + k], slope)
            multiply(pointer(tables.analysis), n_modes, n_bins, w.product, 1, w.buffer)
            for j in range(index * n_modes, (index + 1) * n_modes):
                w.coefficients[j] = mul_add(step, w.buffer[j - index * n_modes], w.coefficients[j])


@kernel(inner=True)
def _check(
    tables: DetectTables, options: PassOptions, slots: NDArray[Any], rows: NDArray[Any], n_slots: int
) -> None:
    (n_basis, n_fft), (n_bins, n_modes) = tables.ici.functions.shape, tables.synthesis.shape
    pattern = (len(tables.steps), n_bins)
    if (
        tables.analysis.shape != (n_modes, n_bins)
        or tables.pilots.shape != pattern
        or tables.data_mask.shape != pattern
        or (len(tables.ici.bins), len(tables.ici.roots), tables.probes.shape[1]) != (n_bins, n_fft, n_basis)
        or min(n_bins, len(tables.levels), options.n_functions, len(tables.probes)) < 1
        or options.n_functions > n_basis
        or len(slots) != len(rows)
    ):
        raise ValueError("the detector's tables, options and jobs disagree")
    check_runs(tables.ici.bins, 1, 1, n_fft)
    check_runs(slots, 1, 1, n_slots)
    check_runs(rows, 1, 1, len(tables.steps))


@kernel
def detect_ofdm(
    samples: NDArray[Any],
    coefficients: NDArray[Any],
    noise_var: NDArray[Any],
    slots: NDArray[np.int64],
    rows: NDArray[np.int64],
    tables: DetectTables,
    options: PassOptions,
    scratch: NDArray[Any],
    symbols: NDArray[Any],
    variances: NDArray[Any],
    refitted: NDArray[Any],
    changes: NDArray[Any],
) -> None:
    """One pass over the symbols at `slots` of each array, which are at `rows` of the frame's pattern.

    After the axis of slots, samples is (n_rx, n_fft), coefficients and refitted are (n_rx, n_basis, n_modes),
    symbols and variances are (n_bins,), and noise_var and changes have no more axes.
    """
    (n_slots, n_rx, n_fft), (n_bins, n_modes), lanes = samples.shape, tables.synthesis.shape, width(samples)
    n_basis = len(tables.ici.functions)
    _check(tables, options, slots, rows, n_slots)
    if (
        not coefficients.shape == refitted.shape == (n_slots, n_rx, n_basis, n_modes)
        or not symbols.shape == variances.shape == (n_slots, n_bins)
        or not len(noise_var) == len(changes) == n_slots
        or n_fft != len(tables.ici.roots)
        or n_rx < 1
        or scratch.size < lanes * detect_scratch(tables, n_rx)
    ):
        raise ValueError("the detector's arrays disagree")
    w = _carve(tables, n_rx, as_complex_vectors(pointer(scratch)))
    n_samples, n_terms, single = 2 * n_rx * n_fft, 2 * n_rx * n_basis * n_modes, as_vectors(w.buffer)
    mode = flush_subnormals()
    for first in range(0, len(slots), lanes):
        count, at, row = min(lanes, len(slots) - first), pointer(slots) + first, pointer(rows) + first
        to_lanes(pointer(samples), at, count, n_samples, n_samples, 1.0, w.samples)
        to_lanes(pointer(coefficients), at, count, n_terms, n_terms, 1.0, w.coefficients)
        to_lanes(pointer(tables.pilots), row, count, 2 * n_bins, 2 * n_bins, 1.0, w.pilots)
        to_lanes(pointer(tables.data_mask), row, count, n_bins, n_bins, 1.0, w.mask)
        for q in range(n_rx * n_basis):
            multiply(
                pointer(tables.synthesis),
                n_bins,
                n_modes,
                w.coefficients + q * n_modes,
                1,
                w.responses + q * n_bins,
            )
        for k in range(n_bins):
            w.means[k], w.doubts[k] = w.pilots[k], w.mask[k]
        if options.has_decisions or not options.equalizes:
            to_lanes(pointer(symbols), at, count, 2 * n_bins, 2 * n_bins, 1.0, w.symbols)
            to_lanes(pointer(variances), at, count, n_bins, n_bins, 1.0, w.variances)
        if options.has_decisions:
            _decide(tables, w, options.caution)
        if options.equalizes:
            to_lanes(pointer(noise_var), at, count, 1, 1, 1.0, single)
            _equalize(tables, options, w, n_rx, single[0])
        if options.refits:
            single[0] = _decide(tables, w, 1.0)
            from_lanes(single, 1, pointer(changes), at, count, 1)
            to_lanes(pointer(tables.steps), row, count, 1, 1, 1.0, single)
            _refit(tables, w, n_rx, single[0])
            from_lanes(w.coefficients, n_terms, pointer(refitted), at, count, n_terms)
        if options.equalizes:
            from_lanes(w.symbols, 2 * n_bins, pointer(symbols), at, count, 2 * n_bins)
            from_lanes(w.variances, n_bins, pointer(variances), at, count, n_bins)
    restore_subnormals(mode)
