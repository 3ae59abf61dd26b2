"""Predicts a model's outputs from its runs. Arrays only."""
