"""Channel estimators, one method a file."""

from fastchan.estimate.clusters import ClusterEstimator
from fastchan.estimate.comb.delay_subspace import DelayPaths, DelaySubspace
from fastchan.estimate.comb.delay_tracker import DelayTrack, DelayTracker
from fastchan.estimate.comb.linear_maps import WienerInterpolator, truncate_taps
from fastchan.estimate.comb.polynomial import PolynomialFit, PolynomialInterpolator
from fastchan.estimate.comb.wimax import WimaxEstimator
from fastchan.estimate.ici_free import IciFreeEstimator
from fastchan.estimate.legendre_size import LegendreSize, legendre_count
from fastchan.estimate.padded.estimator import KspEstimator, KspFit

__all__ = [
    "ClusterEstimator",
    "DelayPaths",
    "DelaySubspace",
    "DelayTrack",
    "DelayTracker",
    "IciFreeEstimator",
    "KspEstimator",
    "KspFit",
    "LegendreSize",
    "PolynomialFit",
    "PolynomialInterpolator",
    "WienerInterpolator",
    "WimaxEstimator",
    "legendre_count",
    "truncate_taps",
]
