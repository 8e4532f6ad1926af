"""Maximum likelihood over named parameters of any model."""
