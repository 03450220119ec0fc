"""Bounds on treatment effects under shape restrictions: `mte_bounds`."""
