"""One module for each format of file, and what they need to split text."""
