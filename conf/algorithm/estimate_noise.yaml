# Q and R with standard errors. Try this one first.
_target_: torchest.runner.algorithms.noise.estimate_noise
robust: false # leave out outliers, and mark them
lags: null # null follows the filter's memory
structure: diagonal # or full, or like {Q: full, R: fixed, S: full}
pool: false # one estimate from all the series of a data file
max_iterations: 100
tolerance: 1.0e-3
method: extended # or unscented, or quadrature: whose likelihood a nonlinear model gets
