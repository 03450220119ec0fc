"""From influence values or bootstrap draws to errors, bands and tests."""
