"""The cluster and ray model."""

import numpy as np
import pytest
from scipy import special

from fastchan.channel import ClusterChannel
from fastchan.channel.clusters import raised_cosine


def test_pulse():
    t = np.linspace(-5, 5, 98)
    expected = np.sinc(t) * np.cos(np.pi * 0.25 * t) / (1 - (0.5 * t) ** 2)
    np.testing.assert_allclose(raised_cosine(t, 0.25), expected, atol=1e-12)
    assert raised_cosine(np.array(1.25), 0.4) == pytest.approx(np.pi / 4 * np.sinc(1.25))


def test_taps_are_gains_times_pulses_at_delays_within_the_channel():
    channel = ClusterChannel(9, doppler=0.01, sample_rate=1, n_clusters=3, batch_shape=4, rng=1)
    candidates = raised_cosine(np.arange(9) - np.linspace(0, 8, 8001)[:, None], 0.25)
    for gains, taps in zip(channel.path_gains(200), channel.taps(200), strict=True):
        for pulse in np.linalg.lstsq(gains, taps)[0]:
            assert abs(candidates - pulse).max(axis=1).min() < 1e-3


@pytest.mark.parametrize("n_taps", [1, 2, 9])
def test_unit_power_and_jakes_correlation_over_draws(n_taps):
    channel = ClusterChannel(n_taps, doppler=50, sample_rate=1e3, n_rays=10, batch_shape=8000, rng=2)
    taps = channel.taps(20)
    correlation = np.sum(taps * taps[:, :1].conj(), axis=-1).mean(axis=0)
    np.testing.assert_allclose(correlation, special.j0(2 * np.pi * 0.05 * np.arange(20)), atol=0.04)


@pytest.mark.parametrize(("n_taps", "doppler"), [(9, 2e-4), (300, 1e-5), (300, 0.1)])
def test_output_is_the_taps_applied(n_taps, doppler):
    channel = ClusterChannel(n_taps, doppler=doppler, sample_rate=1, rng=3)
    x = np.random.default_rng(0).normal(size=(3, 1500))
    y = np.concatenate([channel(x[:, :5]), channel(x[:, 5:], workers=2)], axis=-1)
    padded = np.pad(x, [(0, 0), (n_taps - 1, 0)])
    delayed = np.lib.stride_tricks.sliding_window_view(padded, n_taps, axis=-1)[..., ::-1]
    np.testing.assert_allclose(y, np.sum(channel.taps(1500) * delayed, axis=-1), atol=1e-10)
    assert (channel.latency, channel.flush().shape) == (0, (3, n_taps - 1))


def test_each_draw_is_normalized_on_request():
    channel = ClusterChannel(5, doppler=1e-5, sample_rate=1, normalize_over=700, batch_shape=3, rng=4)
    channel.reset(rng=5)
    np.testing.assert_allclose(np.sum(abs(channel.taps(700)) ** 2, axis=-1).mean(axis=-1), 1)


@pytest.mark.parametrize(
    "bad", [{"n_taps": 0}, {"n_rays": 0}, {"n_clusters": 1.5}, {"roll_off": 2}, {"doppler": 1}]
)
def test_bad_arguments(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        ClusterChannel(**{"n_taps": 9, "doppler": 0.1, "sample_rate": 1} | bad)
