"""What to warn about, as values."""
