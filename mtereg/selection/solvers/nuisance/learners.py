"""The pooled models, any of which the user's scikit-learn learners can replace."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError
from mtereg.numerics.blocks import row_blocks
from mtereg.options import check_choice
from mtereg.propensity import scikit
from mtereg.selection.solvers.nuisance.density import DoseBins, pooled_density
from mtereg.selection.solvers.nuisance.location_scale import LocationScale
from mtereg.selection.solvers.nuisance.pooled import fit_pooled, is_saturated, rows_near_grid
from mtereg.selection.solvers.nuisance.protocol import (
    Fold,
    LinearPredictor,
    Nuisances,
    OutcomeModel,
    Predictor,
)
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.windows import Windows

_INNER_FOLDS = 2  # the fewest that give out-of-sample residuals


@dataclass(frozen=True, eq=False)
class PooledModels:
    """A learner for each role; None stands for the pooled model.

    Attributes:
        selection: A classifier of S on the dose and the covariates.
        treatment: A classifier of the dose's level or bin on the covariates.
        outcome: A regressor of the observed Y on the dose and the covariates.
    """

    selection: scikit.Learner | None = None
    treatment: scikit.Learner | None = None
    outcome: scikit.Learner | None = None
    pools_doses = True
    chooses_covariates = False

    @classmethod
    def checked(cls, given: object, weighted: bool) -> "PooledModels":
        """Read a mapping by role, or one or two learners whose type says their roles."""
        roles = dict(given) if isinstance(given, Mapping) else _roles_by_type(given)
        if not roles or not all(map(scikit.is_learner, roles.values())):
            raise OptionError(
                'nuisance must be "pooled", "lasso" or scikit-learn estimators, such as '
                f"(RandomForestClassifier(), RandomForestRegressor()), not {given!r}."
            )
        for role, learner in roles.items():
            check_choice("nuisance key", role, [field.name for field in fields(cls)])
            if role != "outcome":
                scikit.check_classifier("nuisance", learner)
            elif _is_classifier(learner):
                name = scikit.learner_name(learner)
                raise OptionError(f'nuisance["outcome"] must be a regressor, not {name}.')
            if weighted:
                scikit.check_takes_weights(learner)
        from sklearn.base import clone

        return cls(**{role: clone(learner) for role, learner in roles.items()})

    @property
    def label(self) -> str:
        roles = vars(self)
        if all(learner is None for learner in roles.values()):
            return "pooled models"
        return ", ".join(
            f"{role}: {'pooled' if learner is None else scikit.learner_name(learner)}"
            for role, learner in roles.items()
        )

    def __call__(self, fold: Fold) -> Nuisances:
        return Nuisances(self._selection(fold), self._density(fold), self._outcome(fold))

    def _selection(self, fold: Fold) -> Predictor:
        """The model of s(d, X)."""
        near = rows_near_grid(fold.training, fold.windows)
        if self.selection is None or np.ptp(near.selected) == 0:
            fit = fit_pooled(near, near.selected, fold.windows, logistic=True)
            return LinearPredictor(fold.held_out, fit.coefficients, logistic=True)
        features = _features(near.dose, near.covariates, fold.windows)
        target = near.selected.astype(int)
        model = scikit.fit_learner(self.selection, features, target, near.weights, fold.seed)
        return _predict_at_doses(lambda values: scikit.predict_probability(model, values), fold)

    def _density(self, fold: Fold) -> Predictor:
        """The model of the generalised propensity score."""
        if self.treatment is None:
            return pooled_density(fold)
        sample = fold.training
        bins = DoseBins.of(sample, fold.windows)
        model = scikit.fit_learner(
            self.treatment, sample.covariates, bins.codes.astype(int), sample.weights, fold.seed
        )
        chances = np.asarray(model.predict_proba(fold.held_out), dtype=float)
        return (chances @ bins.kernel_means[np.asarray(model.classes_)]).__getitem__

    def _outcome(self, fold: Fold) -> OutcomeModel:
        """The model of the observed outcomes' distribution."""
        sample = rows_near_grid(fold.training, fold.windows, selected_only=True)
        if self.outcome is None:
            fit = fit_pooled(sample, sample.outcome, fold.windows)
            mean = LinearPredictor(fold.held_out, fit.coefficients)
            return LocationScale(fold, sample, mean, sample.outcome - fit.fitted)
        features = _features(sample.dose, sample.covariates, fold.windows)
        model = scikit.fit_learner(
            self.outcome, features, sample.outcome, sample.weights, fold.seed
        )
        residuals = _out_of_fold_residuals(self.outcome, features, sample, fold.seed)
        return LocationScale(fold, sample, _predict_at_doses(model.predict, fold), residuals)


def _roles_by_type(given: object) -> dict[str, Any]:
    """A classifier models selection and the dose, and a regressor the outcome."""
    roles: dict[str, Any] = {}
    for learner in given if isinstance(given, list | tuple) else [given]:
        classifies = hasattr(learner, "predict_proba") or _is_classifier(learner)
        for role in ("selection", "treatment") if classifies else ("outcome",):
            if role in roles and scikit.is_learner(learner):
                raise OptionError(
                    "nuisance= takes one classifier and one regressor. To use more, give a dict "
                    'with the keys "selection", "treatment" and "outcome".'
                )
            roles[role] = learner
    return roles


def _is_classifier(learner: object) -> bool:
    if not scikit.is_learner(learner):
        return False
    from sklearn.base import is_classifier

    return bool(is_classifier(learner))


def _features(dose: FloatArray, covariates: FloatArray, windows: Windows) -> FloatArray:
    """The dose, as dummies or scaled so that the grid spans -1.5 to 1.5, then the covariates."""
    grid = windows.grid
    if is_saturated(windows, covariates.shape[1]):
        return np.hstack([dose[:, None] == np.sort(grid)[1:], covariates])
    return np.column_stack([3 * (dose - grid[0]) / np.ptp(grid) - 1.5, covariates])


def _predict_at_doses(predict: Any, fold: Fold) -> Predictor:
    """Predictions for the held-out rows at every dose."""
    doses = fold.windows.doses
    table = np.empty((len(fold.held_out), len(doses)))
    for rows in row_blocks(len(table), len(doses)):
        covariates = fold.held_out[rows]
        for part in np.array_split(np.arange(len(doses)), -(-len(doses) // 25)):
            stacked = np.tile(covariates, (len(part), 1))
            features = _features(np.repeat(doses[part], len(covariates)), stacked, fold.windows)
            table[rows, part] = np.reshape(predict(features), (len(part), -1)).T
    return table.__getitem__


def _out_of_fold_residuals(
    learner: scikit.Learner, features: FloatArray, sample: Sample, seed: int
) -> FloatArray:
    """Residuals from an inner split: a flexible learner's own residuals are too small."""
    clusters = sample.sampling.clusters
    units = np.arange(sample.nobs)
    if clusters is not None and np.ptp(clusters):
        units = np.unique(clusters, return_inverse=True)[1]
    halves = np.random.default_rng(seed).permutation(units.max() + 1)[units] % _INNER_FOLDS
    residuals = sample.outcome.copy()
    for half in range(_INNER_FOLDS):
        weights = sample.weights * (halves != half)
        model = scikit.fit_learner(learner, features, sample.outcome, weights, seed)
        residuals[halves == half] -= np.ravel(model.predict(features[halves == half]))
    return residuals
