"""Our estimators inside Sionna's own links."""

import copy

import numpy as np
import pytest

phy = pytest.importorskip("sionna.phy", reason="needs Sionna; .ci/interop runs it")

import torch  # noqa: E402
from sionna.phy import ofdm  # noqa: E402
from sionna.phy.channel import tr38901  # noqa: E402

import fastchan as fc  # noqa: E402
from fastchan.compat.sionna import ChannelEstimator, LMMSEChannelEstimator, TimeChannel  # noqa: E402

CARRIER, SPEED = 3.5e9, 20.0


@pytest.fixture(autouse=True)
def seed():
    phy.config.seed = 5


def make_grid(fft_size=128, guards=(15, 16), dc_null=True, **options):
    options = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11], **options}
    return ofdm.ResourceGrid(
        14, fft_size, 15e3, cyclic_prefix_length=20, num_guard_carriers=guards, dc_null=dc_null, **options
    )


def make_tdl(name="C", **options):
    return tr38901.TDL(name, 300e-9, CARRIER, min_speed=SPEED, **options)


def covariances(grid, size, precision=None):
    return (
        ofdm.tdl_time_cov_mat("C", SPEED, CARRIER, grid.ofdm_symbol_duration, 14, precision=precision),
        ofdm.tdl_freq_cov_mat("C", 15e3, size, 300e-9, precision=precision),
    )


def send(grid, model, no, batch=32):
    """The received grid, and the true channel in the shape of an estimate."""
    kind = {"precision": grid.precision}
    data = phy.mapping.QAMSource(2, **kind)(
        [batch, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols]
    )
    channel = phy.channel.OFDMChannel(model, grid, return_channel=True, **kind)
    y, h = channel(ofdm.ResourceGridMapper(grid, **kind)(data), no)
    return y, ofdm.RemoveNulledSubcarriers(grid, **kind)(h)


def db(values):
    return 10 * np.log10(float(values.mean()))


def error_db(estimate, h):
    return db((estimate - h).abs() ** 2)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("name", ["C", "D"])
def test_beats_linear_interpolation_and_knows_its_error(name, precision):
    grid = make_grid(num_streams_per_tx=2, precision=precision)
    model = make_tdl(name, num_rx_ant=2, num_tx_ant=2, precision=precision)
    y, h = send(grid, model, 0.02)
    estimator = ChannelEstimator(grid, model, precision=precision)
    assert isinstance(estimator, ofdm.BaseChannelEstimator)
    ours, theirs = estimator(y, 0.02), ofdm.LSChannelEstimator(grid, "lin", precision=precision)(y, 0.02)
    for found, expected in zip(ours, theirs, strict=True):
        assert (found.shape, found.dtype, found.is_contiguous()) == (expected.shape, expected.dtype, True)
    assert error_db(ours[0], h) < error_db(theirs[0], h) - 5
    assert abs(db(ours[1]) - error_db(ours[0], h)) < 1.5


def test_several_receivers_transmitters_and_streams():
    grid, model = make_grid(num_tx=3, num_streams_per_tx=2), phy.channel.RayleighBlockFading(2, 3, 3, 2)
    y, h = send(grid, model, 1e-3, batch=4)
    h_hat, _ = ChannelEstimator(grid, model)(y, 1e-3)
    assert h_hat.shape == h.shape == (4, 2, 3, 3, 2, 14, 96)
    assert error_db(h_hat, h) < -36


def scattered_pilots():
    """Rows that differ, with pilots of several powers and some of zero."""
    mask, rng = np.zeros((1, 1, 14, 24), bool), np.random.default_rng(0)
    mask[..., 0::7, 0::3] = mask[..., 4::7, 1::3] = True
    return ofdm.PilotPattern(mask, rng.choice([1, 2j, -0.5, 0], (1, 1, 32)), precision="double")


def test_equals_the_dense_wiener_filter():
    pattern = scattered_pilots()
    grid = make_grid(30, (2, 3), pilot_pattern=pattern, precision="double")
    in_time, in_frequency = (3 * matrix for matrix in covariances(grid, 30, "double"))
    y = 3**0.5 * send(grid, make_tdl(precision="double"), 0.04 / 3, batch=8)[0]
    h_hat, err_var = LMMSEChannelEstimator(grid, in_time, in_frequency, precision="double")(y, 0.012)

    tones, values = grid.effective_subcarrier_ind, pattern.pilots.numpy().ravel()
    cells, values = np.flatnonzero(pattern.mask.numpy())[values != 0], values[values != 0]
    joint = np.kron(in_time.numpy(), in_frequency.numpy()[np.ix_(tones, tones)]) / 3
    weights = joint[:, cells] @ np.linalg.inv(joint[np.ix_(cells, cells)] + np.diag(0.012 / abs(values) ** 2))
    expected = (y.numpy()[..., tones].reshape(8, -1)[:, cells] / values) @ weights.T
    errors = (joint - weights @ joint[cells]).diagonal().real
    assert np.mean(abs(h_hat.numpy().reshape(8, -1) - expected) ** 2) < 0.05 * errors.mean()
    np.testing.assert_allclose(err_var[0].numpy().ravel(), errors, rtol=0.1)


@pytest.mark.parametrize("no", [1.0, 1e-2, 1e-4])
def test_is_as_good_as_sionnas_lmmse(no):
    grid = make_grid(48, (6, 6), dc_null=False)
    y, h = send(grid, make_tdl(), no, batch=64)
    matrices = covariances(grid, 36)
    ours, theirs = (
        kind(grid, *matrices)(y, no) for kind in (LMMSEChannelEstimator, ofdm.LMMSEChannelEstimator)
    )
    assert ours[0].shape == theirs[0].shape
    assert error_db(ours[0], h) < error_db(theirs[0], h) + 0.1
    assert abs(db(ours[1]) - error_db(ours[0], h)) < 1


@pytest.mark.parametrize("shape", [(), (1,), (3,), (3, 2), (3, 2, 2), (1, 2, 1), (3, 1, 1, 1, 1)])
def test_each_link_gets_its_own_noise(shape):
    grid, model = make_grid(num_tx=2), phy.channel.RayleighBlockFading(2, 2, 2, 1)
    no = torch.logspace(-3, 0, int(np.prod(shape))).reshape(shape)
    y, _ = send(grid, model, no, batch=3)
    estimator = ChannelEstimator(grid, model)
    together, each = estimator(y, no), no.reshape((*shape, 1, 1, 1)[:3]).expand(3, 2, 2)
    for link in np.ndindex(3, 2, 2):
        alone = estimator(y[link][None, None, None], float(each[link]))
        assert all(
            torch.equal(whole[link], part[0, 0, 0]) for whole, part in zip(together, alone, strict=True)
        )


def test_no_noise_silence_and_copies():
    grid, model = make_grid(pilot_ofdm_symbol_indices=[0, 4, 9, 13]), make_tdl()
    y, h = send(grid, model, None)
    estimator = ChannelEstimator(grid, model)
    assert error_db(estimator(y, 0)[0], h) < -50
    assert not estimator(0 * y, 0.1)[0].any()
    assert estimator(y[:0], 0.1)[0].shape == h[:0].shape
    assert torch.equal(copy.deepcopy(estimator)(y, 0.1)[0], estimator(y, 0.1)[0])


def test_follows_pilots_that_are_set_later():
    grid, model = make_grid(), make_tdl()
    estimator = ChannelEstimator(grid, model)
    grid.pilot_pattern.pilots = 1j * grid.pilot_pattern.pilots.flip(-1)
    y, h = send(grid, model, 0.01)
    assert error_db(estimator(y, 0.01)[0], h) < -24


def test_learning_leaves_the_seed_alone():
    grid, model = make_grid(), make_tdl()
    before = phy.config.torch_rng().get_state()
    ChannelEstimator(grid, model)
    assert torch.equal(phy.config.torch_rng().get_state(), before)


@pytest.mark.parametrize("guards", [(0, 0), (16, 16)])
@pytest.mark.parametrize("kind", ["tdl", "cdl", "umi"])
def test_a_time_domain_link_makes_fewer_errors(kind, guards):
    grid = make_grid(guards=guards, dc_null=False)
    one, two = (tr38901.AntennaArray(1, n, "single", "V", "omni", CARRIER) for n in (1, 2))
    if kind == "umi":
        model = tr38901.UMi(CARRIER, "low", one, two, "uplink")
        model.set_topology(*phy.channel.gen_single_sector_topology(64, 1, "umi", max_ut_velocity=SPEED))
    elif kind == "cdl":
        model = tr38901.CDL("B", 300e-9, CARRIER, one, two, "uplink", min_speed=5.0, max_speed=SPEED)
    else:
        model = make_tdl(num_rx_ant=2)
    bits = phy.mapping.BinarySource()([64, 1, 1, 4 * grid.num_data_symbols])
    x = ofdm.OFDMModulator(20)(ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits)))
    channel = TimeChannel(model, grid.bandwidth, grid.num_time_samples, normalize_channel=True)
    y = ofdm.OFDMDemodulator(128, channel.l_min, 20)(channel(x, 0.05))
    equalizer = ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((1, 1), int), 1))
    demapper = phy.mapping.Demapper("maxlog", "qam", 4, hard_out=True)
    ours, theirs = (
        phy.utils.compute_ber(bits, demapper(*equalizer(y, *estimator(y, 0.05), 0.05)))
        for estimator in (ChannelEstimator(grid, model), ofdm.LSChannelEstimator(grid, "lin"))
    )
    assert ours < 0.6 * theirs


def test_bad_calls():
    estimator, y = ChannelEstimator(make_grid(), make_tdl()), torch.ones(2, 1, 1, 14, 128, dtype=torch.cfloat)
    for arguments, message in [
        ((y[..., :96], 0.1), r"y must be \[batch, num_rx, num_rx_ant, 14, 128\]"),
        ((y * np.nan, 0.1), "y is NaN or Inf"),
        ((y, -1.0), "no must be at least 0"),
        ((y, np.nan), "no is NaN"),
        ((y, torch.ones(3)), "no must have the first 0 to 3"),
        ((y.clone().requires_grad_(), 0.1), "y requires a gradient"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator(*arguments)


def test_bad_setups():
    grid = make_grid()
    in_time, in_frequency = covariances(grid, 128)
    with pytest.raises(TypeError, match=r"channel_model must be.*'lin'"):
        ChannelEstimator(grid, "lin")
    with pytest.raises(ValueError, match="no nonzero pilot"):
        ChannelEstimator(make_grid(pilot_pattern="empty"), make_tdl())
    with pytest.raises(ValueError, match="doesn't filter in space"):
        LMMSEChannelEstimator(grid, in_time, in_frequency, torch.eye(2), "t-f-s")
    with pytest.raises(ValueError, match=r"cov_mat_freq must be \[96, 96\] or \[128, 128\]"):
        LMMSEChannelEstimator(grid, in_time, in_time)
    with pytest.raises(ValueError, match="cov_mat_time must be Hermitian"):
        LMMSEChannelEstimator(grid, 2 - torch.eye(14), in_frequency)
    shared = ofdm.PilotPattern(np.ones((1, 2, 14, 96), bool), np.ones((1, 2, 14 * 96), complex))
    with pytest.warns(fc.SetupWarning, match="same cell"):
        ChannelEstimator(make_grid(num_streams_per_tx=2, pilot_pattern=shared), make_tdl())


def test_path_loss_that_was_not_stated_is_warned_of_once():
    grid, model = make_grid(), make_tdl()
    y = 1e-5 * send(grid, model, 0.01)[0]
    ChannelEstimator(grid, model, signal_power=1e-10)(y, 1e-12)
    estimator = ChannelEstimator(grid, model)
    with pytest.warns(fc.SetupWarning, match=r"-(99|100|101) dB of the power"):
        estimator(y, 1e-12)
    estimator(y, 1e-12)
