"""Sees a batch of runs through the workers: who runs what, and how long to wait."""
