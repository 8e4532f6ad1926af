# Each state from the whole record.
_target_: torchest.runner.algorithms.smoothers.smooth
