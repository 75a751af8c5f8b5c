"""Link sweeps, and the experiments of the papers."""

from fastchan.experiments.sweeps.result import SweepPoint, SweepResult
from fastchan.experiments.sweeps.run import sweep

__all__ = ["SweepPoint", "SweepResult", "sweep"]
