"""Arrays in, a solution out."""
