"""Summaries to clusters: sticks, components and moves."""
