"""Solves and traces with a conditional autoregressive (CAR) field on a graph. It knows no model."""
