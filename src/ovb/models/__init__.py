"""A subject to its summary, for each of the four models."""
