"""Runs the model through `pestpp-swp`, for users whose scripts are built around it."""
