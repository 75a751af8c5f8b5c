"""asv: the whole receiver, from samples to symbols."""

import numpy as np
from numpy.typing import DTypeLike

import fastchan as fc


class Link:
    """QPSK on Tang's frame and channel, at a Doppler of one subcarrier spacing."""

    def __init__(self, n_symbols: int, *, snr_db: float = 30) -> None:
        rng = np.random.default_rng(0)
        self.frame = fc.OfdmFrame.guarded_clusters(n_cp=16, sample_rate=256.0)
        self.profile = fc.Profile.named("Tang", sample_rate=256.0)
        self.noise_var = 10 ** (-snr_db / 10)
        self.bits = rng.integers(2, size=2 * n_symbols * self.frame.n_data[0], dtype=np.uint8)
        channel = fc.FadingChannel(self.profile, doppler=1.0, sample_rate=256.0, rng=rng)
        sent = self.frame.modulate(fc.Constellation("qpsk").map(self.bits))
        self.samples = fc.add_noise(channel(sent), self.noise_var, rng=rng)

    def receiver(self, dtype: DTypeLike) -> fc.BemReceiver:
        return fc.BemReceiver(
            self.frame, self.profile, doppler=1.0, noise_var=self.noise_var, constellation="qpsk", dtype=dtype
        )


class Receiver:
    params = ([1, 320], ["complex64", "complex128"])
    param_names = ("n_symbols", "dtype")
    timeout = 300

    def setup(self, n_symbols: int, dtype: str) -> None:
        link = Link(n_symbols)
        self.samples, self.receiver = link.samples.astype(dtype), link.receiver(dtype)
        self.receiver(self.samples)

    def time_symbols(self, n_symbols: int, dtype: str) -> None:
        self.receiver(self.samples)

    def peakmem_symbols(self, n_symbols: int, dtype: str) -> None:
        self.receiver(self.samples)
