"""Monte Carlo studies: chunks of runs, merged statistics, resuming and ranks."""
