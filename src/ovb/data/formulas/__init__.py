"""Formulas to the columns of a design."""
