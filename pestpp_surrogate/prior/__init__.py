"""From an ensemble or a covariance to a latent space of independent normals. Arrays only."""
