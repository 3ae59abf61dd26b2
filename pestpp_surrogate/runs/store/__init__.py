"""The store: every run in a file of its own, tied to the model that made it."""
