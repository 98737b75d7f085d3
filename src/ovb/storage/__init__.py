"""Saved fits. docs/formats.md has the schema."""
