# @package _global_
# Table 1 of Luo, Lin and Zhou: ALS, ALS-SDP and IALS on the same runs
defaults:
  - override /model: two_state

runs: 200
steps: 1000

# `published` holds the paper's mean and standard deviation of each entry.
schemes:
  als_true_prior:
    label: ALS, true prior
    algorithm: {name: als}
    prior: {name: matched}
    published: {Q11: [0.499, 0.069], Q22: [0.208, 0.374], R11: [1.007, 0.076], R22: [1.998, 0.111]}
  als:
    label: ALS, bad prior
    algorithm: {name: als}
    prior: {name: bad}
    published: {Q11: [0.488, 0.144], Q22: [0.721, 4.432], R11: [1.014, 0.117], R22: [1.983, 0.179]}
  als_sdp:
    label: ALS-SDP, bad prior
    algorithm: {name: als_sdp}
    prior: {name: bad}
    published: {Q11: [0.497, 0.113], Q22: [2.121, 2.673], R11: [1.006, 0.106], R22: [1.964, 0.154]}
  ials:
    label: IALS, bad prior
    algorithm: {name: ials}
    prior: {name: bad}
    published: {Q11: [0.500, 0.070], Q22: [0.298, 0.188], R11: [1.001, 0.076], R22: [1.987, 0.098]}
