"""What real studies add to every model: visit effects, a noise level for each subject, and gross outliers."""
