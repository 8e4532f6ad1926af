"""The tables that the command prints."""
