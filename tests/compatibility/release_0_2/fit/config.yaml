# A saved run. Repeat it with: torchest experiment=THIS_FILE
runs: 200
steps: 1000
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data: {path: log.csv, y: a, u: null, time: t}
scenarios: {}
schemes: {}
model:
  level: level_variance
  slope: null
  season: null
  R: noise_variance
  period: null
  harmonics: null
  parameters: {level_variance: 0.5, slope_variance: 0.001, season_variance: 0.001, noise_variance: 1}
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.fit.fit, robust: false, start: null, bounds: null, pool: false,
  intervals: null, max_iterations: 200}
