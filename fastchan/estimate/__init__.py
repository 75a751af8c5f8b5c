"""Channel estimators, one method a file or folder.

From OFDM samples:
    bem/: `BemEstimator`, its model and its filters.
    conditions, opening, sync/: What a receiver must find first: Doppler, noise, timing and carrier.
    clusters/, ici_free/, with whole_taps: The papers' own estimators.
From a demodulated grid:
    grid, with separable/ and linear: `estimate_grid`, which learns the statistics too.
    live/: The same from known statistics, slot by slot or symbol by symbol.
    comb/: The papers' interpolators for combs of pilots.
From single-carrier samples:
    padded/: `KspEstimator`.
From any stream of vectors:
    rls, subspace, with adaptive: `Rls` and `SubspaceTracker`.
"""

from fastchan.estimate.clusters.estimator import ClusterEstimator
from fastchan.estimate.comb.delay_subspace import DelayPaths, DelaySubspace
from fastchan.estimate.comb.delay_tracker import DelayTrack, DelayTracker
from fastchan.estimate.comb.linear_maps import WienerInterpolator, truncate_taps
from fastchan.estimate.comb.polynomial import PolynomialFit, PolynomialInterpolator
from fastchan.estimate.comb.wimax import WimaxEstimator
from fastchan.estimate.ici_free.estimator import IciFreeEstimator
from fastchan.estimate.ici_free.legendre_size import LegendreSize, legendre_count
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
