import hashlib

import numpy as np
import pytest

from fastchan.modem.ksp import KspFrame


def test_modulate_puts_a_pad_after_each_block_and_wraps():
    frame = KspFrame([[1, 2], [3, 4], [5, 6]], n_data=1, sample_rate=1.0)
    x = frame.modulate(np.float32([[7, 8], [9, 0]]), start_symbol=2)
    assert x.dtype == np.complex64
    assert x.tolist() == [[7, 5, 6, 8, 1, 2], [9, 5, 6, 0, 1, 2]]
    assert frame.modulate([]).shape == (0,)


@pytest.mark.parametrize("n_pad", [1, 7, 12, 16])
def test_the_repeated_pad_is_perfect(n_pad):
    pads = KspFrame.with_default_pads(n_pad=n_pad, sample_rate=1.0, repeated=True).pads
    assert (pads == pads[0]).all()
    np.testing.assert_allclose(np.abs(pads), 1)
    np.testing.assert_allclose(np.abs(np.fft.fft(pads[0])) ** 2, n_pad)


def test_fresh_pads_have_low_sidelobes_and_never_change():
    pads = KspFrame.with_default_pads(sample_rate=1.0).pads
    sidelobes = [np.sum(np.abs(np.correlate(pad, pad, "full")[:15]) ** 2) for pad in pads]
    assert np.mean(sidelobes) < 0.6 * 120  # random pads average 15 + 14 + ... + 1
    # Transmitters and receivers of different versions must agree.
    assert hashlib.sha256(np.packbits(pads.view(float) > 0)).hexdigest()[:12] == "c879f61d7d3b"


def test_bad_frames_and_data_are_named():
    with pytest.raises(ValueError, match=r"np\.tile"):
        KspFrame(np.ones(16), n_data=64, sample_rate=1.0)
    with pytest.raises(ValueError, match="n_data must be at least 1"):
        KspFrame([[1]], n_data=0, sample_rate=1.0)
    with pytest.raises(ValueError, match=r"data has 5 symbols.*n_data=2"):
        KspFrame([[1]], n_data=2, sample_rate=1.0).modulate(np.ones(5))
