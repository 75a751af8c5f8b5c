"""The channel of an OFDM symbol as an operator, one symbol a lane, at a cost that no delay spread raises.

With b_q the time basis and H_q the response of its q-th function, a grid row s arrives as the samples

    r[n] = sum_q b_q[n] IDFT(H_q s)[n].
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastchan.kernels.fft import fft
from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import Pointer, conj, mul_add, pointer, splat

#: Between the FFT's two buffers, so that their rows don't compete for the same sets of the cache.
STAGGER = 11


class IciTables(NamedTuple):
    bins: NDArray[np.int64]  # (n_bins,): the used subcarriers, rising
    roots: NDArray[Any]  # (n_fft,): exp(-2j pi k / n_fft)
    functions: NDArray[Any]  # (n_basis, n_fft): b_q / sqrt(n_fft), which makes the DFTs unitary


@kernel(inner=True)
def transmit(
    tables: IciTables, responses: Pointer, n_functions: int, row: Pointer, out: Pointer, buffer: Pointer
) -> None:
    """out = H row, with the first n_functions of the basis. `buffer` is 2 n_fft + STAGGER long."""
    bins, n_bins, n_fft = pointer(tables.bins), len(tables.bins), len(tables.roots)
    for q in range(n_functions):
        response, function = responses + q * n_bins, pointer(tables.functions) + q * n_fft
        # The inverse DFT is the conjugate of the DFT of the conjugate.
        filled = 0
        for k in range(n_bins):
            for gap in range(filled, bins[k]):
                buffer[gap] = splat(row, 0j)
            buffer[bins[k]], filled = conj(response[k] * row[k]), bins[k] + 1
        for gap in range(filled, n_fft):
            buffer[gap] = splat(row, 0j)
        samples = fft(buffer, buffer + (n_fft + STAGGER), n_fft, pointer(tables.roots))
        if q == 0:
            for n in range(n_fft):
                out[n] = function[n] * conj(samples[n])
        else:
            for n in range(n_fft):
                out[n] = mul_add(function[n], conj(samples[n]), out[n])


@kernel(inner=True)
def spectrum(tables: IciTables, q: int, samples: Pointer, buffer: Pointer) -> Pointer:
    """DFT(b_q samples), on all subcarriers, somewhere in `buffer`."""
    n_fft = len(tables.roots)
    function = pointer(tables.functions) + q * n_fft
    for n in range(n_fft):
        buffer[n] = function[n] * samples[n]
    return fft(buffer, buffer + (n_fft + STAGGER), n_fft, pointer(tables.roots))


@kernel(inner=True)
def add_matched(
    tables: IciTables, responses: Pointer, n_functions: int, samples: Pointer, row: Pointer, buffer: Pointer
) -> None:
    """row += H^H samples."""
    bins, n_bins = pointer(tables.bins), len(tables.bins)
    for q in range(n_functions):
        response, values = responses + q * n_bins, spectrum(tables, q, samples, buffer)
        for k in range(n_bins):
            row[k] = mul_add(conj(response[k]), values[bins[k]], row[k])
