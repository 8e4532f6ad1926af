# Smooth the first sensor, then fold in the others one at a time.
_target_: torchest.runner.algorithms.smoothers.add_channel
channels: null # sensors to use; null is all
