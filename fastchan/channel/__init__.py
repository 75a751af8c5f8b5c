"""Power-delay profiles, fading channels and noise."""

from fastchan.channel.clusters import ClusterChannel
from fastchan.channel.fading import FadingChannel
from fastchan.channel.noise import add_noise
from fastchan.channel.profile import Profile, max_doppler

__all__ = ["ClusterChannel", "FadingChannel", "Profile", "add_noise", "max_doppler"]
