"""Subjects in a common space to a mean image, and to a map of each effect. It needs no fitted model."""
