"""The forecast ensemble: the real runs of the posterior, with the error of the model added."""
