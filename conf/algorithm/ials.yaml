# Q and R by the iterated ALS of Luo, Lin and Zhou.
_target_: torchest.runner.algorithms.noise.ials
robust: false # leave out outliers, and mark them
lags: 15
structure: diagonal # or full, or like {Q: full, R: fixed, S: full}
pool: false # one estimate from all the series of a data file
max_iterations: 50
tolerance: 1.0e-4
max_condition: 1.0e+3
