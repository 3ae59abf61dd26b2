"""Runs the model on Dask workers, which need share no files with us and never import TensorFlow."""
