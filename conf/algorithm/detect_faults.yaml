# Spikes, sensor offsets and state jumps, each with its time, place and size.
_target_: torchest.runner.algorithms.faults.detect_faults
false_alarm: 0.01 # the chance of any event in a series that has no fault
tune: false # first estimate Q and R from the data, without the faults
