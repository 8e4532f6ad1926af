# One reading in a hundred is off by ten of its sensor's standard deviations.
outlier_rate: 0.01
outlier_size: 10
