# As nominal, with each measurement lost at random.
missing: 0.2
