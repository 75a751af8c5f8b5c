"""Applying a channel: the convolution, chunks, batches, antennas, copies and bad input."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

from fastchan.channel import ClusterChannel, FadingChannel, Profile
from fastchan.modem.ofdm import OfdmFrame

TDL_C = Profile.named("TDL-C", delay_spread=9.216)  # 300 ns at 30.72 MS/s
DENSE = Profile.exponential(300, decay=100, sample_rate=1)
KINDS = {
    "flat": (Profile([0], [0]), 1e-3),
    "TDL-C": (TDL_C, 1e-5),
    "Rician": (Profile.named("TDL-D", delay_spread=3), 4e-3),
    "fast": (TDL_C, 0.4),
    "sparse": (Profile([0, 700.3, 2500], [0, 0, 0], spectrum="gaussian"), 1e-4),
    "dense": (DENSE, 1e-5),
    "dense, in parts": (Profile(np.r_[0:50:0.37, 1500:1550:0.5], np.zeros(236)), 2e-4),
}
TOLERANCES = {np.complex64: 1e-5, np.complex128: 1e-10}


def make(kind="TDL-C", **options):
    profile, doppler = KINDS[kind]
    return FadingChannel(profile, **{"doppler": doppler, "sample_rate": 1, "rng": 1} | options)


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [0.7, 0.7j]


def convolve(taps, x):
    y = np.zeros(np.broadcast_shapes(taps.shape[:-1], x.shape), complex)
    for lag in range(min(taps.shape[-2:])):
        y[..., lag:] += taps[..., lag:, lag] * x[..., : x.shape[-1] - lag]
    return y


def in_chunks(channel, x, edges):
    return np.concatenate([channel(part) for part in np.split(x, edges, axis=-1)], axis=-1)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", KINDS)
def test_output_and_tail_are_the_taps_applied(kind, dtype):
    channel, x = make(kind, dtype=dtype), noise(1500)
    y = np.concatenate([channel(x), channel.flush()])
    assert (y.dtype, y.size) == (dtype, x.size + channel.n_taps - 1)
    expected = convolve(channel.taps(y.size), np.r_[x, np.zeros(channel.n_taps - 1)])
    np.testing.assert_allclose(y, expected, rtol=0, atol=TOLERANCES[dtype])


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", KINDS)
def test_chunks_equal_one_call(kind, dtype):
    channel, x = make(kind, dtype=dtype), noise(10_000)
    whole = channel(x)
    is_dense = kind.startswith("dense")
    assert (channel._engine._fft_plan_for(x.size) is not None) == is_dense
    for size in (1, 7, 4096):
        channel.reset()
        chunked = in_chunks(channel, x, [0, *range(0, min(x.size, 600 * size), size)])
        np.testing.assert_allclose(chunked, whole, rtol=0, atol=TOLERANCES[dtype] * is_dense)


@given(
    delays=st.lists(st.floats(0, 600) | st.integers(0, 40) | st.floats(0, 4), min_size=1, max_size=8),
    doppler=st.sampled_from([0, 1e-6, 1e-3, 0.008, 0.1, 0.5]),
    length=st.sampled_from([4, 16, 18, 32, 64]),
    edges=st.lists(st.integers(0, 1300), max_size=5),
)
def test_any_profile_in_any_chunks(delays, doppler, length, edges):
    profile, x = Profile(delays, np.zeros(len(delays))), noise(1300)
    channel = FadingChannel(profile, doppler=doppler, sample_rate=1, filter_length=length, rng=0)
    np.testing.assert_allclose(
        in_chunks(channel, x, sorted(edges)), convolve(channel.taps(1300), x), atol=1e-10
    )


@pytest.mark.parametrize("n", [0, 1, 7, 10_000])
def test_as_many_samples_out_as_in(n):
    channel = make()
    assert channel(np.ones(n)).shape == (n,)
    assert channel.position == n
    assert channel.path_gains(n).shape == (n, 24)
    assert channel.taps(n).shape == (n, channel.n_taps)


@pytest.mark.parametrize("kind", ["Rician", "fast", "dense"])
@pytest.mark.parametrize("correlation", [None, 0.5 + 0.4j])
@pytest.mark.parametrize(("n_tx", "n_rx"), [(1, 2), (2, 1), (2, 4), (3, 2)])
def test_antennas_equal_a_convolution_for_each_pair(n_tx, n_rx, correlation, kind):
    channel = make(kind, n_tx=n_tx, n_rx=n_rx, rx_correlation=correlation, tx_correlation=correlation)
    x = noise(2, n_tx, 800)
    y = in_chunks(channel, x, [33])
    assert y.shape == (2, n_rx, 800)
    np.testing.assert_allclose(y, convolve(channel.taps(800), x[:, None]).sum(axis=2), atol=1e-10)


def test_correlated_antennas_over_a_long_call():
    channel, x = make("Rician", n_rx=2, n_tx=2, rx_correlation=0.7, tx_correlation=0.2), noise(2, 20_000)
    channel(x[:, :50])
    with pytest.raises(ValueError, match="NaN"):
        channel(np.where(np.arange(20_000) == 19_999, np.nan, x))
    np.testing.assert_allclose(
        channel(x[:, 50:]), convolve(channel.taps(20_000), x).sum(axis=1)[:, 50:], atol=1e-10
    )


def test_a_correlation_that_excludes_a_specular_wave_is_refused():
    directions = np.array([[1, 0], [0, 1], [0.6, 0.8]])
    assert make("flat", n_rx=3, rx_correlation=directions @ directions.T)([1]).shape == (3, 1)
    for floor in (0, 1e-6):
        with pytest.raises(ValueError, match="singular"):
            make("Rician", n_rx=3, rx_correlation=directions @ directions.T + floor * np.eye(3))


@pytest.mark.parametrize("turn", [0, 0.7])
@pytest.mark.parametrize("spacing", [0.1, 0.15, 0.2, 0.25])
def test_a_specular_part_crosses_a_dense_array_as_a_plane_wave(spacing, turn):
    wave = np.exp(1j * turn * np.arange(8))
    matrix = linalg.toeplitz(special.j0(2 * np.pi * spacing * np.arange(8)) * wave)
    antennas = {"n_rx": 8, "n_tx": 8, "rx_correlation": matrix, "tx_correlation": matrix}
    profile = Profile([0], [0], k_factor=np.inf, los_phase=0)
    channel = FadingChannel(profile, doppler=0, sample_rate=1, dtype=np.complex64, **antennas)
    np.testing.assert_allclose(channel.taps(1)[..., 0, 0], np.outer(wave, wave), atol=1e-3)


def test_an_antenna_axis_exists_only_where_it_was_given():
    assert make(n_rx=3)(noise(5)).shape == (3, 5)
    assert make(n_tx=2)(noise(2, 5)).shape == (5,)
    assert make(n_tx=2, batch_shape=4).path_gains(5).shape == (4, 2, 5, 24)


def test_leading_axes_are_independent_links():
    channel, x = make(), noise(300)
    alone = channel(x)
    channel.reset()
    y = channel(np.tile(x, (2, 3, 1)))
    assert channel.batch_shape == (2, 3)
    np.testing.assert_array_equal(y[0, 0], alone)
    assert np.unique(y[..., -1]).size == 6
    np.testing.assert_allclose(y, convolve(channel.taps(300), x), atol=1e-10)
    for shared in (x, np.tile(x, (3, 1))):
        np.testing.assert_array_equal(make(batch_shape=(2, 3))(shared), y)
    assert make(batch_shape=0)(x).shape == (0, 300)
    assert make(n_rx=2, rx_correlation=0.5)(np.zeros((0, 9))).shape == (0, 2, 9)


@pytest.mark.parametrize("kind", ["TDL-C", "dense"])
@pytest.mark.parametrize("shape", [(3000,), (5, 3000)])
def test_workers_do_not_change_results(kind, shape):
    one, two = (make(kind, batch_shape=5) for _ in range(2))
    np.testing.assert_array_equal(one(noise(*shape)), two(noise(*shape), workers=2))
    np.testing.assert_array_equal(one.path_gains(9), two.path_gains(9, workers=2))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda channel: pickle.loads(pickle.dumps(channel))])
def test_a_copy_continues_the_stream(clone):
    x = noise(900)
    for channel in (make(), make("dense"), ClusterChannel(9, doppler=1e-3, sample_rate=1, rng=1)):
        channel(x)
        twin = clone(channel)
        np.testing.assert_array_equal(channel(x), twin(x))
        channel.reset(rng=7)
        twin.reset(rng=7)
        np.testing.assert_array_equal(channel(x), twin(x))


def test_reset_replays_or_draws_anew():
    channel, x = make(), noise(200)
    first = channel(x)
    channel.flush()
    channel.reset()
    np.testing.assert_array_equal(channel(x), first)
    channel.reset(rng=2)
    np.testing.assert_array_equal(channel(x), make(rng=2)(x))
    assert not np.allclose(make(rng=2)(x), first)
    assert not np.allclose(make(rng=None)(x), make(rng=None)(x))


def test_after_a_flush_the_echoes_are_gone_and_the_fading_goes_on():
    channel, x = make("Rician"), noise(200)
    channel(x)
    channel.flush()
    assert channel.position == x.size + channel.n_taps - 1
    taps = channel.taps(x.size, start=channel.position)
    np.testing.assert_allclose(channel(x), convolve(taps, x), atol=1e-10)


def test_reading_the_taps_leaves_the_stream_alone():
    channel, x = make(), noise(400)
    head = channel(x[:100])
    np.testing.assert_array_equal(channel.path_gains(50, start=3333), channel.path_gains(4000)[3333:3383])
    np.testing.assert_array_equal(np.r_[head, channel(x[100:])], make()(x))


def test_any_array_like_gives_the_same_result_and_is_unchanged():
    x = np.arange(50.0)
    expected = make()(x.astype(complex))
    frozen = x.astype(complex)
    frozen.setflags(write=False)
    for same in (x, x.tolist(), x.astype(">c16"), x.astype(np.int16), np.repeat(frozen, 2)[::2], frozen):
        np.testing.assert_array_equal(make()(same), expected)
        np.testing.assert_array_equal(same, np.arange(50))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", ["sparse", "dense"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
def test_nan_and_inf_are_refused_and_change_nothing(bad, kind, dtype):
    channel, twin, x = make(kind, dtype=dtype), make(kind, dtype=dtype), noise(3001)
    for each in (channel, twin):
        each(x[:77])
    for index in (0, 1500, 3000):
        with pytest.raises(ValueError, match=f"NaN or Inf at index {index}$"):
            channel(np.where(np.arange(3001) == index, bad, x))
    np.testing.assert_array_equal(channel(x), twin(x))


def test_a_refused_first_call_does_not_set_the_batch():
    channel = make(n_tx=2, tx_correlation=0.5)
    with pytest.raises(ValueError, match=r"index \(2, 1, 0\)"):
        channel(np.where(np.arange(6).reshape(3, 2, 1) == 5, np.inf, 0))
    assert channel.batch_shape == ()


def test_overflow_is_refused():
    channel = make("flat", dtype=np.complex64, doppler=0.01)
    with pytest.raises(ValueError, match="too large for complex64"):
        channel([1e39])
    with pytest.raises(ValueError, match="overflows complex64"):
        channel(np.full(2000, 3e38 + 3e38j))
    assert not channel(np.zeros(100)).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"doppler": 0.6}, "half the sample rate"),
        ({"doppler": -1}, "doppler must be at least 0"),
        ({"doppler": None}, "doppler is needed"),
        ({"sample_rate": 0}, "sample_rate must be positive"),
        ({"dtype": float}, "complex64 or complex128"),
        ({"rng": -1}, "rng must be"),
        ({"n_sinusoids": 1}, "n_sinusoids must be at least 2"),
        ({"filter_length": 15}, "must be even"),
        ({"batch_shape": (2, 1.5)}, "batch_shape must be an integer"),
        ({"batch_shape": 10**9}, "smaller batch"),
        ({"n_rx": 0}, "n_rx must be at least 1"),
        ({"rx_correlation": 0.5}, "needs n_rx"),
        ({"n_tx": 2, "tx_correlation": 1.5}, "at most 1"),
        ({"n_tx": 2, "tx_correlation": np.eye(3)}, "2 x 2 matrix"),
        ({"n_tx": 2, "tx_correlation": [[1, 0.5], [0.2, 1]]}, "Hermitian"),
        ({"n_tx": 2, "tx_correlation": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"normalize_over": 0}, "normalize_over must be at least 1"),
    ],
)
def test_bad_channel(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(**options)


def test_bad_calls():
    channel = make()
    channel(np.ones((2, 5)))
    frame = OfdmFrame([1, 1], [0, 0], n_cp=0, sample_rate=2)
    for call, message in [
        (lambda: FadingChannel("EVA", doppler=1, sample_rate=10), "must be a fastchan Profile"),
        (lambda: channel(1.0), "at least 1 axis"),
        (lambda: channel(np.ones((3, 5))), "began with"),
        (lambda: make(batch_shape=2)(np.ones((3, 5))), "batch_shape is"),
        (lambda: make(n_tx=2)(np.ones(5)), "n_tx=2"),
        (lambda: channel.taps(-1), "n must be at least 0"),
        (lambda: channel.taps(10**9), "ask in pieces"),
        (lambda: channel.path_gains(1, start=2**63), "start must be at most"),
        (lambda: channel.frequency_response(frame, 1), "sample_rate is 2 Hz"),
        (lambda: channel.reset(rng="a"), "rng must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert channel.position == 5


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "TDL-C"},
        {"kind": "dense"},
        {"n_rx": 2, "n_tx": 2, "rx_correlation": 0.5, "tx_correlation": 0.5},
    ],
)
def test_a_call_allocates_only_its_result(options):
    channel = make(**options)
    x = noise(*[2] * ("n_tx" in options), 400_000)
    channel(x[..., :9000])
    tracemalloc.start()
    y = channel(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - y.nbytes < (4e6 if "n_tx" in options else 1e4)
