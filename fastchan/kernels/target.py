"""What Numba compiles for: the vector width, and whether accesses are checked."""

import platform

from numba import config
from numba.core.codegen import get_host_cpu_features

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

#: With NUMBA_BOUNDSCHECK=1, pointers check every access, as arrays do.
CHECK_BOUNDS = bool(config.BOUNDSCHECK)


def _vector_bytes() -> int:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    enabled = features.split(",")
    if "+avx512f" in enabled:
        return 64
    # A CPU given by name alone lists no features. A wrong guess only costs time: LLVM splits a
    # vector that is wider than the registers.
    if "+avx" in enabled or (not features and config.CPU_NAME not in (None, "generic")):
        return 32
    return 16


#: The size of one register: 64 with AVX-512, 32 with AVX, 16 with SSE or NEON.
VECTOR_BYTES = _vector_bytes()
#: x86 has only 16 vector registers before AVX-512, so a loop with over 12 sums spills them. Others have 32.
HAS_FEW_REGISTERS = IS_X86 and VECTOR_BYTES < 64
