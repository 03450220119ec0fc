"""Array routines with no knowledge of formulas or results."""
