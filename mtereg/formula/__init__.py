"""From formula text and a data frame to one Design."""
