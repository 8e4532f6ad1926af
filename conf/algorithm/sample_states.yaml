# Whole paths of the state, drawn from the posterior.
_target_: torchest.runner.algorithms.smoothers.sample_states
draws: 39 # the least and the greatest of 39 make a 95% interval
seed: 0
