"""The formats of the files that we store: explicit schemas, and migrations from older ones."""
