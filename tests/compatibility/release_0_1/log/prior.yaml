# Estimated covariances. Use them with prior=THIS_FILE.
Q:
- [1.2107900518005332, 0.0]
- [0.0, 1.059441787043306]
R:
- [0.563533297325034, 0.0]
- [0.0, 1.1107629655738884]
sensor_names: [a, b]
