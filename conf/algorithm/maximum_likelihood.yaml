# Q and R by exact maximum likelihood, with intervals, and for short records.
_target_: torchest.runner.algorithms.noise.maximum_likelihood
robust: false # leave out outliers, and mark them
structure: diagonal # or full, or like {Q: full, R: fixed, S: full} or {Q: scale}
pool: false # one estimate from all the series of a data file
intervals: null # like 0.95, or false; null gives 95% ones for a data file, unless it is large
max_iterations: 200
tolerance: 1.0e-4
method: extended # or unscented, or quadrature: whose likelihood a nonlinear model gets
