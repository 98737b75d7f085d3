"""The stored keys of each part of a fit. `storage/_schema.py` puts them together."""
