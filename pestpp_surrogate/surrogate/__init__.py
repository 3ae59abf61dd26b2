"""KL expansions and the network ensembles. Arrays only; the one place that imports TensorFlow."""
