"""From a plan to problems: models, and their simulated or recorded data."""
