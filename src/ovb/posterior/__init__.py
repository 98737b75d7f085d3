"""What a fit found, in one form for every model and method."""
