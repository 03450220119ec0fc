"""What is computed from a solution."""
