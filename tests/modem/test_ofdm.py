import numpy as np
import pytest

import fastchan as fc

PILOTS = np.array([[1, 1j, -1, 1, 1], [2, 0, 0, 0, 0], [0, 0, 0, 1j, 0], [1, 1, 1, 1, 0]])
DATA = np.array([[0, 0, 0, 0, 0], [0, 1, 1, 0, 1], [1, 1, 0, 0, 0], [0, 0, 0, 0, 0]], bool)
PREFIXES = [3, 0, 5, 1]
FRAME = fc.OfdmFrame(PILOTS, DATA, n_cp=PREFIXES, sample_rate=10.0)


def by_hand(data, rows):
    cells, samples = iter(data), []
    for row in rows:
        symbol = [
            next(cells) if is_data else pilot for pilot, is_data in zip(PILOTS[row], DATA[row], strict=True)
        ]
        body = np.exp(2j * np.pi * np.outer(range(5), range(5)) / 5) @ symbol / np.sqrt(5)
        samples += [*body[5 - PREFIXES[row] :], *body]
    return samples


@pytest.mark.parametrize(
    ("n_cells", "start", "rows"),
    [(0, 0, []), (3, 0, [0, 1]), (5, 0, [0, 1, 2, 3]), (5, 2, [2, 3, 0, 1]), (7, 6, [2, 3, 0, 1, 2, 3])],
)
def test_modulate_and_demodulate(n_cells, start, rows):
    data = np.arange(1, n_cells + 1) * (1 + 2j)
    samples = FRAME.modulate(data, start_symbol=start)
    np.testing.assert_allclose(samples, by_hand(data, rows), atol=1e-13)
    grid = FRAME.demodulate(np.r_[9, 9, samples, 9, 9, 9], start_symbol=start, timing_offset=2)
    np.testing.assert_allclose(grid[DATA[rows]], data, atol=1e-13)
    np.testing.assert_allclose(
        grid * ~DATA[rows], FRAME.pilot_grid(len(rows), start_symbol=start), atol=1e-13
    )


def test_n_symbols_says_where_to_stop():
    np.testing.assert_allclose(
        FRAME.modulate(np.ones(5), n_symbols=3), by_hand(np.ones(5), [0, 1, 2]), atol=1e-13
    )
    np.testing.assert_allclose(FRAME.modulate([], n_symbols=1), by_hand([], [0]), atol=1e-13)


@pytest.mark.parametrize("batch", [(0,), (1,), (2, 3)])
def test_batches_keep_their_precision(batch):
    data = np.random.default_rng(0).normal(size=(*batch, 10)).astype(np.float32)
    samples = FRAME.modulate(data)
    grid = FRAME.demodulate(samples)
    assert (samples.dtype, grid.dtype, grid.shape) == (np.complex64, np.complex64, (*batch, 8, 5))
    np.testing.assert_allclose(grid[..., np.tile(DATA, (2, 1))], data, atol=1e-6)


def test_axes():
    np.testing.assert_allclose(FRAME.frequencies, [0, 2, 4, -4, -2])
    np.testing.assert_array_equal(FRAME.symbol_starts(3, start_symbol=2), [5, 11, 19])
    np.testing.assert_allclose(FRAME.times(2), [0.5, 1.0])


def test_the_frame_is_immune_to_later_edits():
    pilots, mask = np.array([1 + 0j, 0]), np.array([False, True])
    frame = fc.OfdmFrame(pilots, mask, n_cp=0, sample_rate=1.0)
    pilots[0], mask[1] = 5, False
    assert (frame.pilots[0, 0], frame.data_mask[0, 1]) == (1, True)
    with pytest.raises(ValueError, match="read-only"):
        frame.pilots[0, 0] = 2


def test_guarded_clusters_are_tangs():
    frame = fc.OfdmFrame.guarded_clusters(n_cp=5, sample_rate=1.0)
    starts = np.array([0, 42, 85, 128, 170, 213])
    np.testing.assert_array_equal(np.flatnonzero(~frame.data_mask), (starts[:, None] + np.arange(9)).ravel())
    np.testing.assert_array_equal(frame.pilots[0], 3 * np.isin(np.arange(256), starts + 4))


def frame(pilots=(1, 0), data_mask=(0, 1), n_cp=1, sample_rate=1.0):
    return fc.OfdmFrame(pilots, data_mask, n_cp=n_cp, sample_rate=sample_rate)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: frame(data_mask=[0, 1, 1]),
            ValueError,
            r"data_mask has shape \(3,\), but pilots has \(2,\)",
        ),
        (lambda: frame(data_mask=[1, 1]), ValueError, "overlap at index 0"),
        (lambda: frame(data_mask=[0, 3]), ValueError, "data_mask must hold booleans"),
        (lambda: frame(pilots=[np.nan, 0]), ValueError, "pilots is NaN or Inf at index 0"),
        (lambda: frame(pilots=[[[1, 0]]]), ValueError, "pilots must have shape"),
        (lambda: frame(pilots="ab"), TypeError, "pilots must hold numbers"),
        (lambda: frame(n_cp=-1), ValueError, "n_cp must be at least 0"),
        (lambda: frame(n_cp=3), ValueError, "n_cp must be at most 2"),
        (lambda: frame(n_cp=0.5), TypeError, "n_cp must be an integer"),
        (lambda: frame(n_cp=[1, 1]), ValueError, "n_cp must be one integer"),
        (lambda: frame(sample_rate=0), ValueError, "sample_rate must be positive"),
        (lambda: FRAME.modulate(np.ones(6)), ValueError, "whole symbols; 5 or 8 would"),
        (lambda: FRAME.modulate(np.ones(5), n_symbols=2), ValueError, "n_symbols=2 hold 3"),
        (lambda: frame(data_mask=[0, 0]).modulate([1]), ValueError, "data_mask has no cells"),
        (lambda: FRAME.demodulate([0, np.inf]), ValueError, "samples is NaN or Inf at index 1"),
        (lambda: FRAME.times(10**12), ValueError, "n_symbols must be at most"),
        (lambda: fc.OfdmFrame.guarded_clusters(32, n_cp=1, sample_rate=1.0), ValueError, "54 subcarriers"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
