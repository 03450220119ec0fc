"""The designs, a module for each table of the scorecard."""
