"""The layout of the WiMAX subframe."""

import numpy as np
import pytest

import fastchan as fc


def subcarriers(mask):
    return np.sort((np.flatnonzero(mask) + 512) % 1024 - 512).tolist()


def test_the_clusters_beside_dc_and_the_preamble():
    frame = fc.OfdmFrame.wimax(4, clusters=[30, 29])
    assert subcarriers(frame.pilot_mask[0]) == [k for k in range(-426, 424, 3) if k]
    assert subcarriers(frame.pilot_mask[1]) == subcarriers(frame.pilot_mask[3]) == [-10, -6, 5, 9]
    assert subcarriers(frame.pilot_mask[2]) == [-14, -2, 1, 13]
    assert subcarriers((frame.pilot_mask | frame.data_mask)[4]) == [k for k in range(-14, 15) if k]
    assert frame.n_data.tolist() == [0, 24, 24, 24, 24]
    assert set(frame.pilots[frame.pilot_mask]) == {1, -1}
    np.testing.assert_allclose(np.diff(frame.times(5)), 1152 / 11.2e6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_symbols": 5}, "even"),
        ({"clusters": [60]}, "at most 59"),
        ({"clusters": [-1]}, "at least 0"),
        ({"clusters": []}, "one or more integers"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fc.OfdmFrame.wimax(**options)
