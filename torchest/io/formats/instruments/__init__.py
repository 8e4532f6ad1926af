"""Text formats that one kind of instrument writes. Each module has `recognises` and `read`."""
