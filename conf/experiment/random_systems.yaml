# @package _global_
# Four estimators of Q and R on random systems, against the Cramér-Rao bound as the record grows
defaults:
  - override /model: random_system
  - override /prior: unit

runs: 300
report: {formats: [pdf, tex]}

schemes:
  als: {label: ALS, algorithm: {name: als}}
  ials: {label: IALS, algorithm: {name: ials}}
  estimate_noise: {label: estimate_noise, algorithm: {name: estimate_noise}}
  maximum_likelihood: {label: Maximum likelihood, algorithm: {name: maximum_likelihood}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      steps: 100,300,1000,3000
