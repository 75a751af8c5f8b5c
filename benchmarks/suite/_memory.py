"""Peak memory as Python traces it, which covers NumPy's and Numba's arrays.

asv's own `peakmem_` is the process's, where the compiler's 200 MB and more would hide a kernel's share.
"""

import tracemalloc
from collections.abc import Callable


def peak_bytes(make: Callable[[], Callable[[], object]]) -> int:
    """The most that is held during a call, with its inputs, state and scratch. `make` gives the call."""
    tracemalloc.start()
    try:
        call = make()
        tracemalloc.reset_peak()
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
