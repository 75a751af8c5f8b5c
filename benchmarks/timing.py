"""The comparisons quote ratios from one run, and time them as `fastchan bench` does."""

from fastchan.experiments.bench.timing import best_times

__all__ = ["best_times"]
