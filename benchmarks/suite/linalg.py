"""asv: solving with a band that is already factored."""

from fastchan.experiments.bench.workloads import WORKLOADS, select
from fastchan.linalg import BandedFactor


class FactoredSolve:
    params = ([workload.name for workload in select(["band"])], ["complex64", "complex128"])
    param_names = ("size", "dtype")
    timeout = 300

    def setup(self, size: str, dtype: str) -> None:
        job = WORKLOADS[size].job(dtype)
        self.factor, self.b = BandedFactor(job.ab), job.b
        self.factor.solve(self.b)

    def time_solve(self, size: str, dtype: str) -> None:
        self.factor.solve(self.b)
