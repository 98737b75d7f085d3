"""Synthetic knees with known labels, and a cohort of them in the OAI's layout."""
