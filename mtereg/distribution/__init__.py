"""The distribution of individual treatment effects, from two proxies of a latent type."""
