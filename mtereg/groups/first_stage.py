"""Fitting the mixture from a Design, with the one-group model beside it and the warnings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from mtereg.arrays import FloatArray
from mtereg.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MteregWarning,
)
from mtereg.formula import Design
from mtereg.groups.equations import Equations
from mtereg.groups.mixture import Mixture
from mtereg.groups.search import Search, search
from mtereg.groups.stages import MixtureStage
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.numerics.binary import fit_binary
from mtereg.numerics.links import PROBIT, Link
from mtereg.numerics.regressors import Regressors
from mtereg.propensity.index import IndexModel

_WEAK_F = 10.0
_SMALL_SHARE, _FEW_MEMBERS = 0.02, 50
_CERTAIN = 1e-3
_MISFIT = 1e-6  # a p-value that correct scores all but never give


@dataclass(frozen=True)
class Criteria:
    """A choice model's log-likelihood and information criteria, and if they are a maximum's."""

    groups: int
    parameters: int
    log_likelihood: float
    aic: float
    bic: float
    finite: bool

    @classmethod
    def of(cls, groups: int, size: int, total: float, nobs: int, finite: bool = True) -> "Criteria":
        aic, bic = (float(cost * size - 2 * total) for cost in (2, np.log(nobs)))
        return cls(groups, size, total, aic, bic, finite)


@dataclass(frozen=True, eq=False)
class ChoiceFit:
    """The fitted mixture, and a single binary choice model in the columns of all its equations.

    Attributes:
        strength: Each group's F statistic for its own instruments in the one-group model. In
            the mixture a group's share and its coefficients trade off, so that they look weak
            one by one even when the instrument clearly moves the treatment.
    """

    stage: MixtureStage
    search: Search
    criteria: Criteria
    one_group: Estimates
    one_group_criteria: Criteria
    strength: tuple[float, ...]


def fit_choices(
    design: Design, equations: Equations, links: tuple[Link, ...], starts: int, options: Inference
) -> ChoiceFit:
    """Maximise the likelihood of the treatment."""
    treatment, weights = design.treatment, design.sampling.weights
    one_group, criteria = _one_group(design, equations, common_link(links))
    strength = tuple(_strength(one_group, own) for own in equations.own)
    columns = tuple(equation.regressors for equation in equations.choices)
    mixture = Mixture(treatment, columns, links, equations.membership.regressors)
    separate = np.zeros(mixture.width)
    for regressors, link, position in zip(columns, links, mixture.positions, strict=False):
        separate[position] = fit_binary(regressors, treatment, link, weights).coefficients
    found = search(mixture, weights, separate, starts if len(links) > 1 else 1, options)
    best = found.best
    mixed = Criteria.of(
        len(links), mixture.width, best.log_likelihood, design.nobs, best.status == "finite"
    )
    return ChoiceFit(MixtureStage(mixture, best), found, mixed, one_group, criteria, strength)


def common_link(links: tuple[Link, ...]) -> Link:
    """The link that all groups have, or else the probit."""
    return links[0] if len({link.name for link in links}) == 1 else PROBIT


def coefficient_map(equations: Equations) -> tuple[list[tuple[int, str]], FloatArray]:
    """The (group, term) of the user's coefficients, and the matrix that gives them."""
    parts = [(j, "", equation) for j, equation in enumerate(equations.choices, 1)]
    parts += [(j, "membership: ", equations.membership) for j, _, _ in parts[1:]]
    labels = [(j, prefix + term) for j, prefix, equation in parts for term in equation.terms]
    blocks = [e.regressors.transform[e.regressors.kept] for _, _, e in parts]
    return labels, linalg.block_diag(*blocks)


def choice_notes(
    fit: ChoiceFit, scores: FloatArray, shares: FloatArray, weights: FloatArray
) -> Iterator[MteregWarning]:
    """Warnings on divergence, rival maxima, vanishing groups and weak instruments."""
    found, nobs = fit.search, len(weights)
    cure = "Drop terms from first_stage=, merge rare categories, or use fewer groups."
    if found.best.status != "finite":
        yield ConvergenceWarning(
            "The mixture's likelihood has no finite maximum here: some coefficients diverge or "
            f"are not pinned down, so the estimates and their errors are unreliable. {cure}"
        )
    elif len(found.peaks) > 1 and sum(found.reached) == 1:
        yield ConvergenceWarning(
            f"Only 1 of {len(found.peaks)} starts reached the best maximum, so a higher one may "
            "exist. Raise starts=."
        )
    if found.passed_over:
        yield ConvergenceWarning(
            f"The log-likelihood rose {found.passed_over:.2g} above the reported maximum along a "
            "path where coefficients diverge. The data pin the groups down only weakly."
        )
    for j, strength in enumerate(fit.strength):
        share = float(shares[j] @ weights) / nobs
        certain = float((np.abs(scores[j] - 0.5) > 0.5 - _CERTAIN) @ weights) / nobs
        if len(scores) > 1 and (share < _SMALL_SHARE or share * nobs < _FEW_MEMBERS):
            yield IdentificationWarning(
                f"Group {j + 1} all but vanishes: its share is {share:.2g}, about "
                f"{share * nobs:,.0f} rows. Its estimates are unreliable; try fewer groups."
            )
        if certain > 0.5:
            yield ConvergenceWarning(
                f"The coefficients of group {j + 1} are so large that {certain:.0%} of its scores "
                f"are within {_CERTAIN} of 0 or 1, a sign of divergence. {cure}"
            )
        if not strength >= _WEAK_F:
            yield IdentificationWarning(
                f"The instruments of group {j + 1} alone are weak (F = {strength:.1f}), so its "
                "estimates and their errors may mislead."
            )


def known_notes(
    design: Design, equations: Equations, scores: FloatArray, shares: FloatArray
) -> Iterator[IdentificationWarning]:
    """Warn if known scores ignore their groups' instruments, or do not predict the treatment."""
    regressors, names = _all_columns(design, equations)
    columns, weights = regressors.rows(), design.sampling.weight_vector()
    bread = np.linalg.pinv((columns.T * weights) @ columns, hermitian=True)
    kept = pd.Index(["Intercept", *names])[regressors.kept]
    for group, (values, own) in enumerate(zip(scores, equations.own, strict=True), 1):
        slopes = bread @ ((weights * values) @ columns)
        variance = max(float(design.sampling.mean((values - columns @ slopes) ** 2)), 1e-16)
        inner = Estimates(kept, slopes, variance * bread)
        if _strength(inner.linear(regressors.transform[regressors.kept], kept), own) < _WEAK_F:
            yield IdentificationWarning(
                f"The given scores of group {group} hardly move with its own instruments "
                f"({', '.join(own)}), which must identify its curve. Check that scores= is in "
                "the order of the instrument parts."
            )
    moments = columns * (design.treatment - (shares * scores).sum(axis=0))[:, None]
    gaps = Estimates(kept, design.sampling.mean(moments), design.sampling.covariance(moments))
    if (test := gaps.wald("")).p_value < _MISFIT:
        yield IdentificationWarning(
            "The given scores and shares do not fit the treatment: its gap to their mixture varies "
            f"with the columns or is not zero on average (chi2({test.df}) = {test.statistic:.0f}). "
            "Check them and their order, or leave them out to have them estimated."
        )


def _strength(slopes: Estimates, own: tuple[str, ...]) -> float:
    """The F statistic of a group's own instruments."""
    tested = slopes.take(name for name in own if name in slopes.index)
    return tested.wald("").statistic / len(tested.values)


def _all_columns(design: Design, equations: Equations) -> tuple[Regressors, tuple[str, ...]]:
    """The columns of all the first stage's equations, each once, and their names."""
    columns: dict[str, FloatArray] = {}
    for equation in (*equations.choices, equations.membership):
        values = (column for key in equation.keys for column in design.block(key).values.T)
        columns |= dict(zip(equation.names, values, strict=True))
    # With the groups' own instruments last, any that repeat other columns are the ones dropped.
    last = [name for own in equations.own for name in own]
    names = (*(name for name in columns if name not in last), *last)
    regressors = Regressors(*(columns[name][:, None] for name in names))
    kept = {names[k - 1] for k in regressors.kept[1:]}
    for group, own in enumerate(equations.own, 1):
        if kept.isdisjoint(own):
            raise IdentificationError(
                f"Group {group} has no continuous instrument of its own: {', '.join(own)} "
                "repeat(s) columns of the other equations. Give it another instrument, or see "
                "mr.group_late for the pooled effect of a shared binary one."
            )
    return regressors, names


def _one_group(design: Design, equations: Equations, link: Link) -> tuple[Estimates, Criteria]:
    (regressors, names), sampling = _all_columns(design, equations), design.sampling
    stage = IndexModel(link.name, regressors, names, design.treatment, link).fit(sampling)
    covariance = stage.bread @ sampling.covariance(stage.moments) @ stage.bread
    rows = link.log_cdf((2 * design.treatment - 1) * stage.index)[0]
    total = float(sampling.mean(rows)) * design.nobs
    return stage.estimates(covariance), Criteria.of(1, regressors.width, total, design.nobs)
