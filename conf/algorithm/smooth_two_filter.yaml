# A forward filter, a backward filter, and their combination.
_target_: torchest.runner.algorithms.smoothers.smooth_two_filter
