"""The inference: likelihood, minimization, the methods and their rounds. Arrays only."""
