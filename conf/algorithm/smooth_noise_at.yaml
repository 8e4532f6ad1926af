# The process noise of one step, as later measurements come in.
_target_: torchest.runner.algorithms.smoothers.smooth_noise_at
step: 0
