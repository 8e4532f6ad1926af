"""One module for each kind of file. Each gives the same `Table`."""
