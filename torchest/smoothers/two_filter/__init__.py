"""Pan's two-filter smoother, and its update for one more channel."""

from torchest.smoothers.two_filter.smooth_two_filter import TwoFilterResult, smooth_two_filter

# Pickles of release 0.1 look for these here.
__all__ = ["TwoFilterResult", "smooth_two_filter"]
