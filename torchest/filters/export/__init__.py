"""A filter as C for firmware, written from the same step that the engine runs."""
