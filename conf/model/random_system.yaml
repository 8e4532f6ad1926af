# A new stable system for each run, with three states, one process noise and two sensors.
sample: torchest.models.examples.random_system
