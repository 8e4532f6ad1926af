runs: 3
steps: 100
seed: 0
burn_in: 0
chunk: auto
resume: false
device: auto
dtype: float64
compile: false
data: {path: null, y: null, u: null, time: null}
scenarios:
  circuit:
    label: Circuit
    model: {name: circuit}
  noncausal:
    label: Non-causal supply chain
    model: {name: supply_chain}
schemes:
  exact:
    label: Exact
    algorithm: {method: exact}
  svd:
    label: SVD
    algorithm: {method: svd}
model:
  A:
  - [0.732, -0.086]
  - [0.172, 0.99]
  G:
  - [1, 0]
  - [0, 0.2]
  C:
  - [1, 0]
  - [0, 1]
  Q: [0.5, 0.2]
  R: 3
noise: {}
prior: {}
algorithm: {_target_: torchest.runner.algorithms.descriptor.descriptor_filter, method: exact}
