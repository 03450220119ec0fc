"""Speed targets of `group_mte` and `group_late`."""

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
    data = mr.simulate.latent_groups(100_000, endogenous_membership=True).data
    run = partial(mr.group_mte, FORMULA, data, membership="x + w", endogenous_membership=True)
    yield "group_mte, endogenous membership, 100,000 rows", run, 15.0
    data = mr.simulate.latent_groups(200_000).data
    run = partial(mr.group_mte, FORMULA, data, cluster=data.index % 50)
    yield "group_mte, jackknife of 50 clusters, 200,000 rows", run, 35.0
    data = mr.simulate.latent_groups(400_000, binary=True).data
    yield "group_late with a covariate, 400,000 rows", partial(mr.group_late, FORMULA, data), 3.0
