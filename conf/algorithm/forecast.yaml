# Filter, then predict past the last measurement.
_target_: torchest.runner.algorithms.filters.forecast
steps: 10
