"""The default method: rounds of training, randomized minimization and real runs."""
