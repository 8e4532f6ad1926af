# A gyroscope or an accelerometer at rest: white noise, flicker noise and a random walk. Use algorithm=fit.
terms:
  - random_walk: walk_variance
  - power_law: flicker_variance
  - white: white_variance
time_unit: s
dt: 1 # between samples, unless data.time gives it
parameters: { white_variance: 1, flicker_variance: 0.01, walk_variance: 0.0001 }
report: # The units are those for y in deg/s.
  N: sqrt(white_variance * dt) # deg/sqrt(s)
  B: sqrt(flicker_variance) # deg/s
  K: sqrt(walk_variance / dt) # deg/s/sqrt(s)
  angle_random_walk: sqrt(white_variance * dt) * 60 # deg/sqrt(h)
  bias_instability: sqrt(flicker_variance) * 3600 # deg/h
  rate_random_walk: sqrt(walk_variance / dt) * 3600 * 60 # deg/h/sqrt(h)
