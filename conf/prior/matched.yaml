# The estimator is told the truth; for a data file, the model's own values.
{}
