"""Speed targets of dte."""

from functools import partial

import numpy as np

import mtereg as mr
from benchmarks.measure import seconds
from benchmarks.scorecard.designs import dte_populations as populations


def _fit(n, proxies, **options):
    data = mr.simulate.latent_types(n, design="weak", proxies=proxies).data
    return partial(mr.dte, "y ~ d | x | z", data, **options)


def _continuous(population, n, **options):
    data = population(n, np.random.default_rng(0))
    return partial(mr.dte, "y ~ d | x | z", data, types="continuous", **options)


def cases():
    """(name, run, limit in seconds) for each target."""
    yield "dte, 2,000 rows", _fit(2000, "discrete", types=3), 0.1
    yield "dte, 2,000 rows, continuous proxies, types chosen", _fit(2000, "continuous"), 0.1
    yield "dte, 1,000,000 rows, continuous proxies", _fit(1_000_000, "continuous", types=3), 5.0
    yield "dte, continuous type, 200,000 rows", _continuous(populations.normal, 200_000), 1.0
    controlled = _continuous(populations.controlled, 40_000, covariates="g + c")
    yield "dte, continuous type with covariates, 40,000 rows", controlled, 10.0
    sites = {"cluster": np.arange(200_000) % 50}
    for types, fit in (
        ("3 types", _fit(200_000, "continuous", types=3, **sites)),
        ("continuous type", _continuous(populations.normal, 200_000, **sites)),
    ):
        limit = 15 * seconds(partial(fit, vcov="analytic"))
        yield f"dte, {types}, jackknife of 50 clusters (15 analytic fits)", fit, limit


def scaling(n):
    """A default fit on `n` ready rows."""
    return _fit(n, "continuous")
