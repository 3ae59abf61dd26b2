"""Joins PEST's files, the model runs and the numerical methods into one job."""
