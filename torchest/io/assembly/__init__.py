"""From the columns of all files to a batch of series."""
