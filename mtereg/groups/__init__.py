"""Marginal treatment effects for latent groups (Hoshino and Yanagi 2022)."""
