"""Results, summaries, tables and plot primitives."""
