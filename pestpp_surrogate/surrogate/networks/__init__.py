"""The KL-DNN ensembles. Only their training imports TensorFlow."""
