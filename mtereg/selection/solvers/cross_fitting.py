"""Fitting the nuisance models outside each fold, and reading their predictions in blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.inference.options import Inference
from mtereg.inference.parallel import parallel_map
from mtereg.numerics.blocks import row_blocks
from mtereg.selection.solvers.nuisance.protocol import Fold, Nuisances, Tails
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.windows import Windows, require_selected

DENSITY_FLOOR = 0.05  # of the dose's marginal density; caps a weight at 20 times the usual one
_STREAM = 3  # keeps the learners' random numbers apart from those of folds and draws


class NuisanceModels(Protocol):
    """A way to fit the nuisance models."""

    @property
    def label(self) -> str:
        """The summary's words for the models."""

    @property
    def pools_doses(self) -> bool:
        """Whether one regression serves all doses, so that many arms must share their slopes."""

    @property
    def chooses_covariates(self) -> bool:
        """Whether each covariate is kept or dropped whole, which a bootstrap cannot imitate."""

    def __call__(self, fold: Fold) -> Nuisances: ...


@dataclass(frozen=True, eq=False)
class Predictions:
    """Out-of-fold predictions for consecutive rows of one fold, with a column for each dose.

    Attributes:
        rows: The rows.
        rate: s(d, X).
        riesz: The Riesz weight K_h(D - d) / E[K_h(D - d) | X].
        score: The doubly robust score of the selection rate, rate + riesz (S - rate).
        floored: Where the weight's denominator was raised to its floor.
        tails: The outcome's quantiles and tail means, given the fractions to trim.
    """

    rows: slice
    rate: FloatArray
    riesz: FloatArray
    score: FloatArray
    floored: BoolArray
    tails: Callable[[FloatArray], Tails]


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The fitted models of a sample that is sorted by fold.

    Attributes:
        edges: The row at which each fold starts, then the number of rows.
        density: The marginal density E[K_h(D - d)] at each dose.
    """

    sample: Sample
    windows: Windows
    edges: IntArray
    nuisances: list[Nuisances]
    density: FloatArray

    def blocks(self, rows: slice | None = None) -> Iterator[Predictions]:
        """Predictions for these rows, or for all."""
        first, last = (0, self.sample.nobs) if rows is None else (rows.start, rows.stop)
        floor = DENSITY_FLOOR * self.density
        for models, (start, stop) in zip(self.nuisances, pairwise(self.edges), strict=True):
            begin = max(first, start)
            for block in row_blocks(min(last, stop) - begin, 8 * len(floor)):
                here = slice(begin + block.start, begin + block.stop)
                local = slice(here.start - start, here.stop - start)
                rate, density = models.selection(local), models.density(local)
                riesz = self.windows.kernel(self.sample.dose[here]) / np.maximum(density, floor)
                score = rate + riesz * (self.sample.selected[here, None] - rate)
                tails = partial(models.outcome.tails, local)
                yield Predictions(here, rate, riesz, score, density < floor, tails)

    def selection(self, rows: slice) -> tuple[FloatArray, FloatArray]:
        """The predicted selection rates and the weights of these rows."""
        rates, riesz = zip(*((block.rate, block.riesz) for block in self.blocks(rows)), strict=True)
        return np.vstack(rates), np.vstack(riesz)


def cross_fit(
    sample: Sample, windows: Windows, models: NuisanceModels, options: Inference
) -> CrossFit:
    """Fit the models once for each fold, through joblib."""
    assert sample.folds is not None
    edges = np.append(0, np.cumsum(np.bincount(sample.folds)))
    count = len(windows.doses)
    density, observed = np.zeros(count), np.zeros((len(edges) - 1, count))
    for number, (start, stop) in enumerate(pairwise(edges)):
        dose, selected = sample.dose[start:stop], sample.selected[start:stop]
        weights = sample.weights[start:stop]
        for rows in row_blocks(stop - start, count):
            kernel = windows.kernel(dose[rows])
            density += weights[rows] @ kernel / sample.nobs
            observed[number] += (weights[rows] * selected[rows]) @ kernel
    require_selected(observed, windows, sample.labels)
    task = partial(_fit_fold, sample, windows, models, options.seed)
    nuisances = parallel_map(
        task, range(len(observed)), n_jobs=options.n_jobs, progress=options.progress, label="Folds"
    )
    return CrossFit(sample, windows, edges, nuisances, density)


def _fit_fold(
    sample: Sample, windows: Windows, models: NuisanceModels, seed: int, fold: int
) -> Nuisances:
    """Fit the models on the other folds. A dose assigned by cluster is modelled on all folds.

    A stratum that lacks a treated cluster would teach the model that it is rarely treated, with
    the certainty of all its rows, and that very cluster would then get an enormous weight.
    """
    inside, whole = np.asarray(sample.folds == fold), replace(sample, folds=None)
    training = whole.take(np.flatnonzero(~inside & (sample.weights > 0)))
    assignments = whole.take(np.flatnonzero(sample.weights)) if sample.by_cluster else training
    own_seed = int(np.random.default_rng([seed, _STREAM, fold]).integers(2**31))
    return models(Fold(training, assignments, sample.covariates[inside], windows, own_seed))
