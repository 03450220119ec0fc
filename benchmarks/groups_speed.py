"""Speed targets of `group_mte`."""

from functools import partial

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"


def scaling(n):
    """A default fit on n ready rows."""
    return partial(mr.group_mte, FORMULA, mr.simulate.latent_groups(n).data)


def cases():
    """(name, run, limit in seconds) for each target."""
    yield "group_mte, 4,000 rows", scaling(4_000), 0.5
    yield "group_mte, 400,000 rows", scaling(400_000), 20.0
