# Q and R by one pass of autocovariance least squares.
_target_: torchest.runner.algorithms.noise.als
robust: false # leave out outliers, and mark them
lags: 15
structure: diagonal # or full, or like {Q: full, R: fixed, S: full}
pool: false # one estimate from all the series of a data file
