# @package _global_
# All five estimators of Q and R beside the Cramér-Rao bound, on three problems
runs: 100

scenarios:
  two_state:
    label: Two states
    model: {name: two_state}
    prior: {name: bad}
    steps: 1000
  mixed_units:
    label: Mixed units
    model: {name: mixed_units}
    prior: {name: unit}
    steps: 1000
  five_state:
    label: Five states
    model: {name: five_state}
    prior: {Q: [0.25, 0.5, 0.75], R: [0.4, 0.6]}
    steps: 10000

schemes:
  als: {label: ALS, algorithm: {name: als}}
  als_sdp: {label: ALS-SDP, algorithm: {name: als_sdp}}
  ials: {label: IALS, algorithm: {name: ials}}
  estimate_noise: {label: estimate_noise, algorithm: {name: estimate_noise}}
  maximum_likelihood: {label: maximum_likelihood, algorithm: {name: maximum_likelihood}}
