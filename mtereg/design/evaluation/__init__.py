"""The values of a formula's expressions, with the functions of R and of both engines."""
