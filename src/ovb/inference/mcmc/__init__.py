"""Markov chain Monte Carlo for the four models: the reference that the variational fits are held to."""
