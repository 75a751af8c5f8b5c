import numpy as np
import pytest
import scipy.special
import scipy.stats

from fastchan.experiments.sweeps.tally import Counts, Energies


def counted(errors):
    counts = Counts()
    for index, count in enumerate(errors):
        counts = counts.added(int(count), index == 0)
    return counts


@pytest.mark.parametrize(("failed", "n"), [(0, 1), (0, 200), (1, 10), (7, 300), (60, 100)])
def test_trials_that_are_all_right_or_all_wrong_give_clopper_and_pearson(failed, n):
    exact = scipy.stats.binomtest(failed, n).proportion_ci(0.9)
    ours = counted([500] * failed + [0] * (n - failed)).interval(n, 500, 0.9)
    assert ours == pytest.approx((exact.low, exact.high))


@pytest.mark.parametrize(
    ("paths", "snr_db", "n_trials"),
    [(1, 10, 3), (1, 10, 80), (1, 30, 30), (1, 30, 500), (2, 20, 500), (6, 0, 50), (6, 12, 70), (6, 15, 400)],
)
def test_intervals_cover_the_ber_of_static_rayleigh_fading(paths, snr_db, n_trials):
    rng, size, gain = np.random.default_rng(5), 20_000, 10 ** (snr_db / 10) / 2 / paths
    true = scipy.special.betainc(paths, paths, (1 - np.sqrt(gain / (1 + gain))) / 2)
    runs = rng.binomial(size, scipy.special.erfc(np.sqrt(rng.gamma(paths, gain, (300, n_trials)))) / 2)
    low, high = np.transpose([counted(run).interval(n_trials, size, 0.95) for run in runs])
    assert np.mean((low <= true) & (true <= high)) >= 0.94


def test_without_bursts_the_interval_is_nearly_the_binomial_one():
    errors = np.random.default_rng(0).binomial(10_000, 0.01, 200)
    exact = scipy.stats.binomtest(int(errors.sum()), 200 * 10_000).proportion_ci()
    low, high = counted(errors).interval(200, 10_000, 0.95)
    assert 0.85 < (high - low) / (exact.high - exact.low) < 1.4


def test_the_nmse_interval_covers_a_known_ratio():
    rng, hits = np.random.default_rng(2), 0
    for _ in range(400):
        sums, powers = Energies(), rng.gamma(2, 0.5, 50)
        for error, power in zip(0.005 * (powers + rng.gamma(4, 0.25, 50)), powers, strict=True):
            sums = sums.added(error, power)
        low, high = sums.interval_db(50, 0.95)
        hits += low <= -20 <= high
    assert 0.92 < hits / 400 < 0.98
