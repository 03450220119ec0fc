"""Regression tables: results -> columns -> a grid of cells -> LaTeX, HTML, Markdown or text."""
