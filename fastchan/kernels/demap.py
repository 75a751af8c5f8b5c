"""Max-log LLRs of square QAM with 3GPP's Gray labels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastchan.kernels.jit import kernel
from fastchan.kernels.simd import (
    Vector,
    absolute,
    imag,
    load_part,
    make_complex,
    maximum,
    minimum,
    pointer,
    real,
    splat,
    store,
    width,
)


@kernel(inner=True, inline=True)
def _sign_metric(x: Vector, n_positive: int) -> Vector:
    """A quarter of the gap between the squared distances to the nearest negative and positive levels.

    The levels are the odd integers. The slope grows by one at each boundary between two of them.
    """
    metric = x
    for k in range(1, n_positive):
        metric += x - maximum(minimum(x, 2 * k), -2 * k)
    return metric


@kernel
def qam_llrs(symbols: NDArray[Any], noise_var: NDArray[Any], llrs: NDArray[Any]) -> None:
    """llrs[i, j] = (LLR of bit 2j) + 1j (LLR of bit 2j + 1) of symbols[i], for unit-power 4^m-QAM.

    symbols is (n,), llrs is complex (n, m), and noise_var is (n,) or (1,).
    """
    n, n_levels = llrs.shape
    if len(symbols) != n or len(noise_var) not in (1, n) or not 1 <= n_levels <= 8:
        raise ValueError("the shapes of symbols, noise_var and llrs disagree")
    lanes = width(symbols)
    unit2 = 1.5 / (4**n_levels - 1)  # the squared size of the innermost level
    staging = np.empty((n_levels, lanes), symbols.dtype)
    for start in range(0, n, lanes):
        count = min(lanes, n - start)
        z = load_part(pointer(symbols), start, count) * unit2**-0.5
        shared = len(noise_var) == 1
        variance = splat(z, noise_var[0]) if shared else load_part(pointer(noise_var), start, count)
        for j in range(n_levels):
            n_positive = 1 << (n_levels - 1 - j)
            metric = make_complex(_sign_metric(real(z), n_positive), _sign_metric(imag(z), n_positive))
            store(pointer(staging), j * lanes, metric * (4 * unit2) / variance)
            z = complex(n_positive, n_positive) - absolute(z)  # Gray labels mirror: fold onto a smaller QAM
        for j in range(n_levels):
            source, target = pointer(staging) + j * lanes, pointer(llrs) + (start * n_levels + j)
            for i in range(count):
                target[i * n_levels] = source[i]
