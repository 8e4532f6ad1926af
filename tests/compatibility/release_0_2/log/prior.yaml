# Estimated covariances. Use them with prior=THIS_FILE.
# The steady filter, with e = y - C x - D u: x + gain e, and A x + B u + predictor_gain e.
# gain: [[0.7430491316333555, 0.0], [0.0, 0.6095898865372038]]
# predictor_gain: [[0.7430491316333555, 0.0], [0.0, 0.6095898865372038]]
Q:
- [1.2108289607157912, 0.0]
- [0.0, 1.0582007582707873]
R:
- [0.5635050697589719, 0.0]
- [0.0, 1.1117665967725403]
sensor_names: [a, b]
