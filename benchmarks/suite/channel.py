"""asv: the fading channel, where it takes other routes than in the workloads."""

from typing import ClassVar

import numpy as np

from fastchan.channel import FadingChannel, Profile

RATE = 30.72e6
PROFILES = {
    "TDL-C": Profile.named("TDL-C", delay_spread=300e-9),
    "sparse": Profile([0, 2.00001e-3], [0, 0]),
    "dense": Profile.exponential(1000, decay=300, sample_rate=RATE),
}


class PathGains:
    params = (["complex64", "complex128"], [0.3])
    param_names: ClassVar = ["dtype", "doppler"]

    def setup(self, dtype: str, doppler: float) -> None:
        self.channel = FadingChannel(Profile([0], [0]), doppler=doppler, sample_rate=1, dtype=dtype, rng=0)
        self.channel.path_gains(1)

    def time_path_gains(self, dtype: str, doppler: float) -> None:
        self.channel.path_gains(30_720)


class Fade:
    params = (["complex64", "complex128"], list(PROFILES), [256, 30_720])
    param_names: ClassVar = ["dtype", "profile", "n_samples"]

    def setup(self, dtype: str, profile: str, n: int) -> None:
        self.channel = FadingChannel(PROFILES[profile], doppler=300, sample_rate=RATE, dtype=dtype, rng=0)
        self.x = np.random.default_rng(0).standard_normal(2 * n).view(complex).astype(dtype)
        self.channel(self.x)

    def time_call(self, dtype: str, profile: str, n: int) -> None:
        self.channel(self.x)


class Draw:
    def time_2000_links(self) -> None:
        FadingChannel(PROFILES["TDL-C"], doppler=300, sample_rate=RATE, batch_shape=2000, rng=0)
