"""The searches that the estimators share, and where they start."""
