# As als, among positive semidefinite covariances.
_target_: torchest.runner.algorithms.noise.als_sdp
robust: false # leave out outliers, and mark them
lags: 15
structure: diagonal # or full, or like {Q: full, R: fixed, S: full}
pool: false # one estimate from all the series of a data file
trace_penalty: 0 # auto, a number or a list: a Q of low rank, with structure full
