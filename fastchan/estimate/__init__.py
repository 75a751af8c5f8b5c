"""Channel estimators, one method a file."""

from fastchan.estimate.clusters import ClusterEstimator
from fastchan.estimate.ici_free import IciFreeEstimator
from fastchan.estimate.legendre_size import LegendreSize, legendre_count
from fastchan.estimate.padded.estimator import KspEstimator, KspFit

__all__ = [
    "ClusterEstimator",
    "IciFreeEstimator",
    "KspEstimator",
    "KspFit",
    "LegendreSize",
    "legendre_count",
]
