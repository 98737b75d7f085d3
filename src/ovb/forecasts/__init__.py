"""A fit and new rows to forecasts; a study and candidate models to scores on held-out visits."""
