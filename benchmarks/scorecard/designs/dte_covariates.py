"""`dte` with covariates in the wrong form, many small strata, mass points and rare events."""

from functools import partial

from benchmarks.scorecard import Design
from benchmarks.scorecard.designs import dte_populations as populations
from benchmarks.scorecard.designs.dte import SIEVE, Study


def shaped(form):
    return Study(partial(populations.shaped, form), 2000, SIEVE | {"covariates": "c + g"})


def loaded(by):
    return Study(partial(populations.loaded, by), 3000, SIEVE | {"covariates": by})


def schools(options=None, **design):
    absorbed = {"absorb": "school"} | (options or {})
    return Study(partial(populations.schools, **design), 3000, absorbed)


def increasing(fit):
    return fit.bounds([0], assume="increasing").set_axis(["increasing"])


def zeros_to_everyone(people):
    """With equal distributions, the cdf at zero is at least the share of zeros."""
    return {"increasing": ((people["y1"] == 0).mean(), 1)}


FLOORED = Study(populations.floored, 2000, SIEVE, estimands=(increasing, zeros_to_everyone))
DESIGNS = [
    Design("Income acts in logs", shaped("log"), reps=60),
    Design("Age has a hump", shaped("hump"), reps=60),
    Design("A jump at one age", shaped("jump"), reps=60),
    Design("A slope in one group", shaped("product"), reps=30),
    Design("The type matters more in one group", loaded("g"), reps=60),
    Design("The type matters more as a covariate grows", loaded("c"), reps=20),
    Design("40 schools, alike but for level and treatment", schools(varied=False), reps=200),
    Design("40 schools that differ in everything", schools(), reps=200),
    Design("40 schools, noisy proxies", schools(noise=0.7), reps=200),
    Design("40 schools, continuous type", schools(SIEVE, kind="normal"), reps=40),
    Design("40 schools, a mass point", schools(floor=0.5), healthy=False, reps=40),
    Design(
        "40 schools that multiply the outcome",
        Study(populations.multiplied, 3000, {"absorb": "school"}),
        healthy=False,
        reps=40,
    ),
    Design("300 schools of 10", schools(size=10), healthy=False, reps=40),
    Design("Zeros: increasing bounds", FLOORED, reps=100),
    Design("A rare event", Study(populations.rare, 1500, {"types": 2}), healthy=False, reps=100),
]
