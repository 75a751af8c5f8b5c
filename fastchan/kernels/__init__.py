"""The hot loops, and the only code that imports Numba. Arrays and numbers in, no objects.

The names in `__all__` are public, and can be called from a user's own `numba.njit` function. The submodules
are internal: their names and arguments may change. Each kernel has a slow twin of the same name in the
module of the same name under `fastchan.reference`.
"""

from fastchan.kernels.public import (
    apply_taps,
    new_rls_state,
    new_subspace_state,
    qam_llrs,
    rls_step,
    solve_band,
    subspace_step,
)

__all__ = [
    "apply_taps",
    "new_rls_state",
    "new_subspace_state",
    "qam_llrs",
    "rls_step",
    "solve_band",
    "subspace_step",
]
