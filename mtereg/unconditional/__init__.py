"""Unconditional policy effects under endogeneity (Martinez-Iriarte and Sun 2021)."""
