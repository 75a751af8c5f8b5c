"""asv: every kernel of the case table, in both precisions."""

from .cases import CASES


class Kernels:
    params = (sorted(CASES), ["complex64", "complex128"])
    param_names = ("kernel", "dtype")
    timeout = 300

    def setup(self, name: str, dtype: str) -> None:
        case = CASES[name]
        self.kernel, self.arguments = case.kernel, tuple(case.arguments(dtype, case.timed).values())
        self.kernel(*self.arguments)

    def time_kernel(self, name: str, dtype: str) -> None:
        self.kernel(*self.arguments)
