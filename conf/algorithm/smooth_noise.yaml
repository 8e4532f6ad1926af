# The process and measurement noise at each step.
_target_: torchest.runner.algorithms.smoothers.smooth_noise
lag: null # later steps to use; null is the whole record
