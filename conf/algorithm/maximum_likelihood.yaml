# Q and R by exact maximum likelihood, for short records and uneven times.
_target_: torchest.runner.algorithms.noise.maximum_likelihood
structure: diagonal # or full, or like {Q: full, R: fixed, S: full}
pool: false # one estimate from all the series of a data file
max_iterations: 200
tolerance: 1.0e-4
