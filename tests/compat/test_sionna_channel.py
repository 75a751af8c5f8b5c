"""With one seed, our TimeChannel gives what Sionna's gives."""

import copy

import numpy as np
import pytest

phy = pytest.importorskip("sionna.phy", reason="needs Sionna; .ci/interop runs it")

import torch  # noqa: E402
from sionna.phy.channel import tr38901  # noqa: E402

from fastchan.compat.sionna import TimeChannel  # noqa: E402

CARRIER, RATE = 3.5e9, 3.84e6
PRECISIONS = pytest.mark.parametrize(("precision", "tolerance"), [("single", 3e-5), ("double", 1e-10)])


def tdl(name="C", spread=300e-9, **options):
    return lambda precision: tr38901.TDL(name, spread, CARRIER, precision=precision, **options)


def array(n_columns, precision, polarization="single"):
    kind = "V" if polarization == "single" else "cross"
    return tr38901.AntennaArray(1, n_columns, polarization, kind, "38.901", CARRIER, precision=precision)


def cdl(name, **options):
    return lambda precision: tr38901.CDL(
        name,
        100e-9,
        CARRIER,
        array(1, precision, "dual"),
        array(2, precision),
        precision=precision,
        **options,
    )


def umi(precision):
    model = tr38901.UMi(
        CARRIER, "low", array(1, precision), array(2, precision), "uplink", precision=precision
    )
    topology = phy.channel.gen_single_sector_topology(3, 2, "umi", max_ut_velocity=40.0, precision=precision)
    model.set_topology(*topology)
    return model


PAIR = np.array([[1, 0.6j], [-0.6j, 1]])
#: A model's maker, and its transmitters and their antennas.
MODELS = {
    "static": (tdl(), (1, 1)),
    "crawling": (tdl("A30", 30e-9, min_speed=1e-3), (1, 1)),
    "speeds": (tdl(min_speed=3.0, max_speed=100.0), (1, 1)),
    "many pieces": (tdl("B", min_speed=3000.0, num_rx_ant=2, num_tx_ant=2), (1, 2)),
    "line of sight": (tdl("D", min_speed=80.0, los_angle_of_arrival=2.0, num_rx_ant=2), (1, 1)),
    "kronecker": (
        tdl(min_speed=30.0, num_rx_ant=2, num_tx_ant=2, rx_corr_mat=PAIR, tx_corr_mat=PAIR),
        (1, 2),
    ),
    "spatial": (
        tdl("E", min_speed=30.0, num_rx_ant=2, num_tx_ant=2, spatial_corr_mat=np.kron(PAIR, PAIR)),
        (1, 2),
    ),
    "cdl": (cdl("B", min_speed=10.0, max_speed=90.0), (1, 2)),
    "cdl velocity": (cdl("D", direction="uplink", ut_velocity=[30.0, -40.0, 5.0]), (1, 2)),
    "umi": (umi, (2, 1)),
    "rayleigh": (lambda precision: phy.channel.RayleighBlockFading(2, 3, 3, 2, precision=precision), (3, 2)),
}


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))


def assert_same(ours, theirs, tolerance):
    assert (ours.shape, ours.dtype, ours.is_contiguous()) == (theirs.shape, theirs.dtype, True)
    assert (ours - theirs).abs().max() < tolerance * theirs.abs().max()


def compare(model, x, tolerance, no=None, rate=RATE, extra=None, **options):
    """Two calls of each, so that the second shows the generator to be in the same state."""
    results = []
    for kind, more in ((TimeChannel, extra or {}), (phy.channel.TimeChannel, {})):
        channel = kind(model, rate, x.shape[-1], return_channel=True, **options, **more)
        phy.config.seed = 7
        results.append((channel, [*channel(x, no), *channel(x, no)]))
    (ours, found), (theirs, expected) = results
    for name in ("l_min", "l_max", "l_tot", "bandwidth", "num_time_samples"):
        assert getattr(ours, name) == getattr(theirs, name)
    for pair in zip(found, expected, strict=True):
        assert_same(*pair, tolerance)


@PRECISIONS
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_equals_sionna(name, normalize, precision, tolerance):
    phy.config.seed = 3
    make, senders = MODELS[name]
    compare(
        make(precision), noise(3, *senders, 500), tolerance, normalize_channel=normalize, precision=precision
    )


@PRECISIONS
@pytest.mark.parametrize(
    ("n", "rate", "options"),
    [
        (1, RATE, {}),
        (50, RATE, {"l_min": 0, "l_max": 0}),
        (50, RATE, {"l_min": 2, "l_max": 40}),
        (50, 2e3, {"normalize_channel": True}),
        (6000, 30.72e6, {}),
        (3000, 30.72e6, {"maximum_delay_spread": 10e-6, "l_min": -20}),
    ],
)
def test_sizes_and_lags(n, rate, options, precision, tolerance):
    compare(
        tdl(min_speed=50.0)(precision),
        noise(1, 1, 1, n),
        tolerance,
        rate=rate,
        precision=precision,
        **options,
    )


@pytest.mark.parametrize("no", [0.1, 1, torch.tensor([0.1, 2.0]), torch.tensor([[[0.1, 1.0]], [[0.0, 3.0]]])])
def test_adds_sionnas_noise(no):
    compare(tdl(min_speed=30.0, num_rx_ant=2)("single"), noise(2, 1, 1, 200), 3e-5, no)


def test_real_samples_and_one_signal_for_all_antennas():
    compare(tdl(min_speed=30.0, num_tx_ant=2)("single"), noise(2, 1, 1, 200).real, 3e-5)


def test_each_call_and_batch_entry_is_a_new_draw_also_in_a_copy():
    channel, x = TimeChannel(tdl(min_speed=30.0)("single"), RATE, 100), torch.ones(2, 1, 1, 100)
    outputs = torch.cat([channel(x), channel(x), copy.deepcopy(channel)(x), channel(x[:1])])
    assert len(set(outputs[:, 0, 0, 50].tolist())) == 7


def test_runs_inside_a_compiled_link():
    channel, x = TimeChannel(tdl(min_speed=30.0)("single"), RATE, 100), noise(2, 1, 1, 100)
    phy.config.seed = 1
    expected = 2 * channel(x)
    phy.config.seed = 1
    assert_same(torch.compile(lambda x: 2 * channel(x), backend="eager")(x), expected, 1e-6)


class Tone(phy.channel.ChannelModel):
    """One path at 900 Hz, with a delay for each antenna."""

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        a = torch.exp(2j * np.pi * 900 * torch.arange(num_time_steps) / sampling_frequency)
        tau = torch.tensor([1e-7, 9e-7]).reshape(1, 1, 2, 1, 1, 1)
        return a.expand(batch_size, 1, 2, 1, 1, 1, -1), tau.expand(batch_size, -1, -1, -1, -1, -1)


def test_another_model_needs_its_doppler():
    x = noise(2, 1, 1, 9000)
    compare(Tone(), x, 3e-5, extra={"doppler": 900.0})
    with pytest.raises(TypeError, match=r"Tone.*doppler="):
        TimeChannel(Tone(), RATE, 9000)
    with pytest.raises(ValueError, match="shifts up to 50 Hz"):
        TimeChannel(Tone(), RATE, 9000, doppler=50.0)(x)
    with pytest.raises(ValueError, match=r"time steps.*CIRDataset"):
        TimeChannel(lambda batch, n, rate: Tone()(batch, 9000, RATE), RATE, 9000, doppler=900.0)(x)


def test_gradients_are_refused_not_dropped():
    channel, x = TimeChannel(tdl()("single"), RATE, 20), noise(1, 1, 1, 20).requires_grad_()
    with pytest.raises(ValueError, match="x requires a gradient"):
        channel(x)
    with torch.no_grad():
        assert not channel(x).requires_grad


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (noise(1, 1, 1, 21), r"x must be \[batch, num_tx, num_tx_ant, 20\]"),
        (noise(1, 20), "x must be"),
        (noise(1, 1, 3, 20), "num_tx_ant=1"),
        (noise(1, 1, 1, 20) * np.nan, "x is NaN or Inf"),
    ],
)
def test_bad_samples(x, message):
    with pytest.raises(ValueError, match=message):
        TimeChannel(tdl()("single"), RATE, 20)(x)


@pytest.mark.parametrize(
    "options", [{"l_max": -7}, {"l_max": 10**9}, {"bandwidth": 0}, {"num_time_samples": 0}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TimeChannel(tdl()("single"), **{"bandwidth": RATE, "num_time_samples": 20, **options})
