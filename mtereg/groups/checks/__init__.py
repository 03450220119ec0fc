"""What to warn about in a latent-group fit."""
