"""Tells a faulty worker from a parameter set that fails, and stops a job that wastes runs."""
