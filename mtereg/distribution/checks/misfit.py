"""Signs that a few types cannot describe the data."""

import numpy as np

from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.distribution.solvers.classes import diagonal_membership, latent_classes
from mtereg.distribution.solvers.sieve import FEWEST_VALUES, PROXY_GRID, Sieve
from mtereg.distribution.targets.rank import outcome_rank_test
from mtereg.distribution.targets.wald import CellScores, summed
from mtereg.errors import IdentificationWarning, MteregWarning

_SIZE = 0.01
_CLEAR_LEAD = 10
_ROUGH = 0.1  # of log-likelihood, left to gain when a fit stops


def misfit_notes(experiments: list[Experiment], types: int) -> list[MteregWarning]:
    """A warning of a continuous type or of too few types, from each covariate cell's rows."""
    lead, over_more = np.sum([sieve_leads(experiment, types) for experiment in experiments], axis=0)
    harm = "The spread of the effect is then likely to be overstated, and intervals to miss."
    if lead > _CLEAR_LEAD and over_more > _CLEAR_LEAD / 2:
        text = (
            f"The type looks continuous: that fits better than {types} types, by {lead:.0f} in "
            f'adjusted log-likelihood. {harm} Use types="continuous".'
        )
        return [IdentificationWarning(text)]
    if lead > _CLEAR_LEAD:
        sign = f"{types + 1} fit better, by {lead - over_more:.0f} in adjusted log-likelihood"
    elif summed([outcome_rank_test(e, types) for e in experiments]).p_value < _SIZE:
        sign = f"the outcome varies with the proxies in more ways (rank test, p < {_SIZE:g})"
    else:
        return []
    text = (
        f"{types} types look too few: {sign}. {harm} Try types={types + 1}, or "
        'types="continuous" if that warns too.'
    )
    return [IdentificationWarning(text)]


def sieve_leads(experiment: Experiment, types: int) -> list[float]:
    """How far the sieve's log-likelihood exceeds that of this many latent classes, and one more.

    All are fitted to one table, and lose half their number of parameters, which is what fitting
    noise gains. The rows count as their effective number under the weights and clusters.
    """
    proxies = (experiment.outcome_proxy, *experiment.treatment_proxy)
    if min(len(tally.values) for tally in proxies) < FEWEST_VALUES:
        return [0.0, 0.0]
    y0, y1, x, z0, z1 = (t.normal_cuts(*PROXY_GRID) for t in (*experiment.outcome, *proxies))
    cuts, sampling = Cuts((y0, y1), x, (z0, z1)), experiment.sampling
    sieve, cells = Sieve.of(experiment, cuts), experiment.cells(cuts)
    counts, table = sieve.counts(sampling), cells.table(sampling)
    smooth = sieve.log_probabilities(sieve.maximise(counts, sieve.start(counts), _ROUGH).parameters)
    free = np.array([len(measure.shares) - 1 for measure in sieve.measures])
    shapes = np.minimum(free, [measure.shapes.shape[1] for measure in sieve.measures])
    scores, occupied = CellScores.of(cells, sampling), table.ravel() > 0

    def lead(count: int) -> float:
        start = diagonal_membership(table.shape[-1], count)
        fitted = latent_classes(table, start, 0.01 * _ROUGH / sampling.nobs).fitted
        gaps = np.zeros(table.size)
        gaps[occupied] = smooth - np.log(fitted.ravel()[occupied])
        gap = float(table.ravel() @ gaps)
        extra = free.sum() + 3 * shapes.sum() - (count * (free.sum() + 1) - 1)
        return float(gap / scores.squares.sum() - extra / 2) / scores.design_effect(gaps - gap)

    return [lead(types), lead(types + 1)]
