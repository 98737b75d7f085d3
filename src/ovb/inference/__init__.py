"""Schedules over the subjects: online, batch and MCMC."""
