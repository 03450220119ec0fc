"""Speed targets of the kernel first stage."""

from functools import partial

import mtereg as mr


def scaling(n):
    """A fit with a cross-validated kernel first stage on `n` ready rows."""
    data = mr.simulate.efficient_design(n).data
    return partial(mr.mte, "y ~ d | x | z", data, propensity="kernel")


def cases():
    """(name, run, limit in seconds) for each target."""
    yield "mte, kernel first stage, 10,000 rows", scaling(10_000), 0.1
    yield "mte, kernel first stage, 300,000 rows", scaling(300_000), 2.0
