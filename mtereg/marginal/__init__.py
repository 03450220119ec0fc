"""Marginal treatment effects of a binary treatment."""
