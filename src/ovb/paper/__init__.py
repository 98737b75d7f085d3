"""The mean-field family of the paper, corrected: q factorises over locations and over time steps."""
