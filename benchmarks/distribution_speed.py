"""Speed targets of dte."""

from functools import partial

import mtereg as mr


def _fit(n, proxies, **options):
    data = mr.simulate.latent_types(n, design="weak", proxies=proxies).data
    return partial(mr.dte, "y ~ d | x | z", data, **options)


def cases():
    """(name, run, limit in seconds) for each target."""
    yield "dte, 2,000 rows", _fit(2000, "discrete", types=3), 0.1
    yield "dte, 2,000 rows, continuous proxies, types chosen", _fit(2000, "continuous"), 0.1
    yield "dte, 1,000,000 rows, continuous proxies", _fit(1_000_000, "continuous", types=3), 5.0


def scaling(n):
    """A default fit on `n` ready rows."""
    return _fit(n, "continuous")
