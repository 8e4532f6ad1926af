# A linear model and its order from the record alone. A data file needs no model=.
_target_: torchest.runner.algorithms.identify.identify
states: null # the order; null lets the data choose
feedthrough: null # whether u acts on y in the same step; null lets the data decide
pool: false # one model from all the series of a data file
robust: false # leave outliers out
