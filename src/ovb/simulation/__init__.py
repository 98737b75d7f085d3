"""Synthetic studies with a known truth: the examples of the paper, and harder relatives."""
