"""The command line: scenarios, data files, Monte Carlo studies and reports."""
