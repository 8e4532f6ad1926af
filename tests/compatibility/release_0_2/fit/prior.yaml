# Estimated parameters. Use them with prior=THIS_FILE.
# The steady filter, with e = y - C x - D u: x + gain e, and A x + B u + predictor_gain e.
# gain: [[0.743049016247648]]
# predictor_gain: [[0.743049016247648]]
parameters: {level_variance: 1.2108294697386732, noise_variance: 0.5635057347082675}
