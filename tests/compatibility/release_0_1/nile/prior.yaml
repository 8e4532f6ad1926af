# Estimated covariances. Use them with prior=THIS_FILE.
Q:
- [1469.1764914807618]
R:
- [15098.517553091984]
