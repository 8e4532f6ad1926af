# A GNSS station's position: a velocity and two seasons, under white and power-law noise. Use algorithm=fit.
terms:
  - trend: 1
  - periods: [1year, 0.5year]
  - power_law: { variance: power_law_variance, index: index }
  - white: white_variance
offsets: null # like [2019-03-01, 2021-11-20]
time_unit: year # of the velocity, and of times that are numbers without data.time_unit
dt: 1day # between samples, unless data.time gives it
parameters: { white_variance: 1, power_law_variance: 1, index: -1 }
report:
  white_amplitude: sqrt(white_variance)
  power_law_amplitude: sqrt(power_law_variance) * dt^(index / 4) # in mm / year^(-index / 4), for y in mm
