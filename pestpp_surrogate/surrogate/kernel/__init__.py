"""Kernel regression: a linear path and one radial unit per run, solved exactly."""
