"""Finding an OFDM signal's timing, its place in the pattern and its carrier. Internal but for `acquire`."""
