"""The thresholds that several families' checks share."""

WEAK_F = 10.0  # Staiger and Stock's (1997) rule of thumb for a first-stage F
MISFIT_LEVEL = 0.01  # of a test of form; below 5%, because a fit runs several
MATERIAL_SHIFT = 0.5  # a bias of so many standard errors brings a 95% interval down to 92%
FEW_ROWS = 10  # the usual least count for a normal approximation to a cell's mean
MANY_LEFT_OUT = 0.1  # by our convention, effects without more of the people are for other people
