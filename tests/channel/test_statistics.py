"""The fading and the noise against their closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from fastchan.channel import FadingChannel, Profile, add_noise

DRAWS = 20_000
RAYLEIGH = Profile([0], [0])


def draws(profile, n=1, doppler=0.05, **options):
    channel = FadingChannel(profile, doppler=doppler, sample_rate=1, batch_shape=DRAWS, rng=1, **options)
    return channel.path_gains(n)


@pytest.mark.parametrize("k_factor", [0, 10])
@pytest.mark.parametrize("n_sinusoids", [8, 32])
def test_mean_power_is_one(n_sinusoids, k_factor):
    gains = draws(Profile([0], [0], k_factor=k_factor), n_sinusoids=n_sinusoids)
    assert np.mean(abs(gains) ** 2) == pytest.approx(1, abs=0.03)


def test_rayleigh_draws():
    h = draws(RAYLEIGH, 61)[..., 0]
    expected = special.j0(2 * np.pi * 0.05 * np.arange(61))
    np.testing.assert_allclose(np.mean(h * h[:, :1].conj(), axis=0), expected, atol=0.03)
    assert abs(np.mean(h * h[:, :1], axis=0)).max() < 0.03
    power = abs(h[:, 0]) ** 2
    assert np.mean(power < 0.1) == pytest.approx(0.095, abs=0.01)
    assert np.mean(power < 0.01) == pytest.approx(0.010, abs=0.003)  # one shared phase would give 0.079
    assert power.var() == pytest.approx(1, abs=0.1)  # draws are not normalized one by one


def test_draws_are_normalized_on_request():
    profile = Profile([0, 0.5, 3], [0, -1, -2])
    channel = FadingChannel(profile, doppler=1e-3, sample_rate=1, batch_shape=5, n_rx=2, normalize_over=9000)
    np.testing.assert_allclose(np.sum(abs(channel.taps(9000)) ** 2, axis=-1).mean(axis=(1, 2)), 1)


@pytest.mark.parametrize("spectrum", ["flat", "gaussian", "gauss1", "gauss2", "rounded", lambda u: u > 0.3])
def test_autocorrelation_of_each_spectrum(spectrum):
    profile = Profile([0], [0], spectrum=spectrum)
    h = draws(profile, 61)[..., 0]
    expected = profile.correlation(np.arange(61), 0.05)
    np.testing.assert_allclose(np.mean(h * h[:, :1].conj(), axis=0), expected, atol=0.03)


def test_each_path_has_its_own_power_doppler_and_specular_part():
    profile = Profile([0, 1, 2], [0, -3, -6], doppler=[1, 4, 2], k_factor=[0, 0, 2], los_doppler_ratio=0.7)
    h = draws(profile, 40, doppler=0.04) / np.sqrt(profile.powers)
    angles = 2 * np.pi * np.outer(np.arange(40), [0.01, 0.04, 0.02])
    expected = special.j0(angles) * [1, 1, 1 / 3] + np.exp(0.7j * angles) * [0, 0, 2 / 3]
    np.testing.assert_allclose(np.mean(h * h[:, :1].conj(), axis=0), expected, atol=0.03)
    np.testing.assert_allclose(h[:, 0].T @ h[:, 0].conj() / DRAWS, np.eye(3), atol=0.03)


@pytest.mark.parametrize("spread", [0.1, 0.5, 1.0])
def test_gaussian_spread_is_that_of_the_power_spectrum(spread):
    rate, profile = 10.0, Profile([0], [0], spectrum="gaussian", doppler=spread)
    channel = FadingChannel(profile, sample_rate=rate, batch_shape=4, rng=round(10 * spread))
    n = round(10_000 / spread * rate)
    frequencies = np.fft.fftfreq(n, 1 / rate)
    for taps in channel.taps(n)[..., 0]:  # every single draw, not only their mean
        power = abs(np.fft.fft(taps * np.hanning(n))) ** 2
        assert 2 * np.sqrt(np.average(frequencies**2, weights=power)) == pytest.approx(spread, rel=0.03)


def test_level_crossing_rate():
    channel = FadingChannel(RAYLEIGH, doppler=2.0, sample_rate=1000, batch_shape=100, rng=2)
    envelope = abs(channel.path_gains(40_000)[..., 0])
    for level in (0.1, 0.3, 1.0, 1.5):
        rate = 1000 * np.mean((envelope[:, :-1] < level) & (envelope[:, 1:] >= level))
        assert rate == pytest.approx(np.sqrt(2 * np.pi) * 2.0 * level * np.exp(-(level**2)), rel=0.05)


@pytest.mark.parametrize("k_factor", [1, 10])
@pytest.mark.parametrize(
    "antennas", [{}, {"n_rx": 2, "n_tx": 3, "rx_correlation": 0.6j, "tx_correlation": 0.9}]
)
def test_rice_factor(k_factor, antennas):
    profile = Profile([0], [0], k_factor=k_factor, los_doppler_ratio=0.7)
    envelope = abs(draws(profile, **antennas).reshape(DRAWS, -1)[:, -1])
    specular = np.sqrt(1 - np.var(envelope**2) / np.mean(envelope**2) ** 2)
    assert specular / (1 - specular) == pytest.approx(k_factor, rel=0.15)
    rice = stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(0.5 / (k_factor + 1)))
    assert stats.kstest(envelope, rice.cdf).statistic < 0.015


def test_antenna_correlation_is_kronecker():
    c = 0.3 + 0.6j
    rx = np.array([[1, c.conjugate(), c.conjugate() ** 2], [c, 1, c.conjugate()], [c**2, c, 1]])
    tx = np.array([[1, -0.8j], [0.8j, 1]])
    h = draws(RAYLEIGH, n_rx=3, n_tx=2, rx_correlation=c, tx_correlation=tx).reshape(DRAWS, 6)
    np.testing.assert_allclose(h.T @ h.conj() / DRAWS, np.kron(rx, tx), atol=0.03)
    h = draws(RAYLEIGH, n_rx=2, n_tx=2).reshape(DRAWS, 4)
    np.testing.assert_allclose(h.T @ h.conj() / DRAWS, np.eye(4), atol=0.03)


def test_fully_correlated_antennas_are_equal():
    h = draws(Profile([0], [0], k_factor=2), n_rx=3, rx_correlation=1)
    np.testing.assert_allclose(h[:, 0], h[:, 2], atol=1e-12)
    assert np.mean(abs(h) ** 2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("snr_db", [-10, 0, 30])
def test_noise_is_circular_and_has_its_variance(snr_db, dtype):
    clean = np.full(10**6, 1j, dtype)
    noisy = add_noise(clean, 10 ** (-snr_db / 10), rng=3)
    assert noisy.dtype == dtype
    noise = (noisy - clean).astype(complex)
    power = np.mean(abs(noise) ** 2)
    assert -10 * np.log10(power) == pytest.approx(snr_db, abs=0.05)
    assert abs(np.mean(noise**2)) < 0.005 * power


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_in_chunks_and_on_any_array(dtype):
    x = np.arange(40).astype(dtype)[::2]
    x.setflags(write=False)
    rng = np.random.default_rng(5)
    chunks = [add_noise(part, 0.1, rng=rng) for part in np.split(x, [0, 1, 8])]
    np.testing.assert_array_equal(np.concatenate(chunks), add_noise(x.copy(), 0.1, rng=5))
    np.testing.assert_array_equal(add_noise([[1, 2]], 0), [[1, 2]])
    with pytest.raises(ValueError, match="noise_var must be at least 0"):
        add_noise(x, -1)
    with pytest.raises(ValueError, match="index 1"):
        add_noise(np.array([0, np.nan], dtype), 1)
