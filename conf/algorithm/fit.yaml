# The model's named parameters by maximum likelihood, with standard errors and intervals.
_target_: torchest.runner.algorithms.fit.fit
robust: false # leave out outliers, and mark them
start: null # like {tau: 100}: those to fit, and from where; null fits all of model.parameters
bounds: null # like {tau: [0, null]}; a variance needs none
pool: false # one estimate from all the series of a data file
intervals: null # like 0.95, or false; null gives 95% ones for a data file, unless it is large
max_iterations: 200
method: extended # or unscented, or quadrature: whose likelihood a nonlinear model gets
