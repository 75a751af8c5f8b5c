"""The workloads that `fastchan bench` times, and that the comparison with peers and asv reuse. Internal."""
