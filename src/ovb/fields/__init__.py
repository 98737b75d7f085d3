"""Solves and traces with a conditional autoregressive (CAR) field on a graph. It knows no model.

A field has the precision tau Q, where Q = D+ - rho D, D holds the neighbours' weights and D+ their row sums.
It is seen N times at each location, through noise of precision s. With ratio = tau / s, its posterior
precision is s A, where A = ratio Q + N. A location's *strength* is its signal-to-noise ratio, N / (ratio D+).

    _traces     what the likelihood needs of A, and its exact values on a small graph
    _table      the same on a large graph, from Lanczos runs
    _accuracy   how many probes those runs need, and how long they must be
    _layout     a graph as the solver reads it, and its probes
    _coarse     a preconditioner for rho near 1
    _work       the way in: one block of subjects' solves and traces
"""
