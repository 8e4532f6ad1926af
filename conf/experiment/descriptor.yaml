# @package _global_
# The exact and the SVD descriptor filter, on a circuit and on a non-causal system
defaults:
  - override /algorithm: descriptor_filter

runs: 500
steps: 200

scenarios:
  circuit: {label: Circuit, model: {name: circuit}}
  noncausal: {label: Non-causal supply chain, model: {name: supply_chain}}

schemes:
  exact: {label: Exact, algorithm: {method: exact}}
  svd: {label: SVD, algorithm: {method: svd}}
