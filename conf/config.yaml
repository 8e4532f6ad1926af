defaults:
  - _self_
  - model: two_state
  - noise: nominal
  - prior: matched
  - algorithm: kalman_filter
  - experiment: null

runs: 200 # simulated runs
steps: 1000 # steps in each
seed: 0
burn_in: 0 # first steps left out of each run's error scores
chunk: auto # runs held in memory at once
resume: false # finish the interrupted study in hydra.run.dir

device: auto # auto, cpu, cuda, cuda:1, mps
dtype: float64 # or float32
compile: auto # native loops where they repay their build; true builds at once, and false never

export: null # c writes the filter, with what a data file has tuned, as a header for firmware
report:
  formats: [] # pdf or svg for vector figures, and tex for LaTeX tables

data:
  path: null # a file or glob to use instead of simulating
  y: null # its measurement columns
  u: null # its input columns
  time: null

scenarios: {} # systems to run every scheme on
schemes: {} # algorithms and priors to compare on the same data

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null # the job writes config.yaml itself, once it knows that the folder is free
  job:
    chdir: false
  job_logging:
    root: null
