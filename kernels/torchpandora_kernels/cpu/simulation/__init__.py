"""The twin of the generated streams."""
