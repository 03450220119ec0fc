"""The check of the first stage's form, which says whom the policy moves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.design.equations import excluded_variables, first_stage_blocks
from mtereg.diagnostics.first_stage import added_to_index
from mtereg.diagnostics.products import ProductSearch
from mtereg.diagnostics.subsample import scattered_rows, subsample_stride
from mtereg.diagnostics.thresholds import MATERIAL_SHIFT, MISFIT_LEVEL
from mtereg.errors import ConvergenceError, IdentificationError, IdentificationWarning
from mtereg.formula.nodes import Name
from mtereg.formula.source import Span
from mtereg.numerics.regressors import Regressors
from mtereg.propensity.index import IndexModel, IndexStage
from mtereg.unconditional.columns import (
    allowed_products,
    discrete_values,
    excluded_terms,
    product_terms,
)
from mtereg.unconditional.estimator import Solution
from mtereg.unconditional.solvers.take_up import IndexShift
from mtereg.unconditional.targets.effects import PolicyEffects, largest_shift
from mtereg.unconditional.targets.policy import Policy

# Under an equal shift in a lone instrument the series makes up for most of a wrong first stage,
# so a warning needs clearer evidence, and a move larger than two sound estimates show by chance.
_LONE_LEVEL, _LONE_SHIFT = 0.001, 1.0
_START = 0.05  # this quantile of the positive values is added to an instrument that has zeros


class _Richer(NamedTuple):
    """A first stage with further terms, and those terms as a user would type them."""

    model: IndexModel
    shift: IndexShift
    terms: list[str]


def first_stage_form_notes(
    design: Design, policy: Policy, solution: Solution, effects: PolicyEffects
) -> Iterator[IdentificationWarning]:
    """Warn if the instruments need logarithms, powers or products, which move an effect."""
    estimator = solution.estimator
    if not estimator.normalised:
        return
    lone = len(excluded_terms(design)) == policy.slopes.shape[1] == 1 and not np.ptp(policy.slopes)
    for search in (_with_logarithms, _with_products):
        if (richer := search(design, policy, estimator.stage, lone)) is None:
            continue
        try:
            other = estimator.with_stage(richer.model.fit(design.sampling), richer.shift)
            least = _LONE_SHIFT if lone else MATERIAL_SHIFT
            moved = largest_shift(effects, other.solve(solution.statistics), least)
        except (IdentificationError, ConvergenceError):
            continue
        if moved:
            where = "first_stage=" if "first_stage" in design.parts else "the instruments"
            series = ', or pass propensity="series"' * (search is _with_products)
            yield IdentificationWarning(
                "The first stage has the wrong form, so it mistakes whom the policy moves: further "
                f"terms change the effect on {moved.name} by {moved.size:.1f} standard errors. Add "
                f"{' + '.join(richer.terms[:4])} to {where}{series}.",
                code="first-stage-form",
            )
            return


def _with_logarithms(
    design: Design, policy: Policy, stage: IndexStage, lone: bool
) -> _Richer | None:
    """The logarithms that a score test finds, of instruments that enter in levels."""
    model, sampling = stage.model, design.sampling
    positive: dict[str, FloatArray] = {}
    behind: dict[str, int] = {}
    for name in filter(model.names.__contains__, excluded_variables(design)):
        values = design.variable(name)
        if values.dtype.kind == "f" and values.min() >= 0 and discrete_values(values) is None:
            start = "" if values.min() else f"{np.quantile(values[values > 0], _START):.1g}"
            term = f"log({Name(name, span=Span(0, 0))}{start and ' + ' + start})"
            positive[term], behind[term] = values + float(start or 0), model.names.index(name)
    if not positive:
        return None
    rows = scattered_rows(design.nobs, subsample_stride(design.nobs, model.regressors.width))
    tested = sampling if isinstance(rows, slice) else sampling.among(rows)
    added = added_to_index(stage, rows, {k: np.log(v[rows]) for k, v in positive.items()}, tested)
    level = _LONE_LEVEL if lone else MISFIT_LEVEL / len(positive)
    found = [term for term in positive if added.test([term]).p_value < level]
    if not found:
        return None
    model = model.with_terms({term: np.log(positive[term]) for term in found})
    slopes = [policy.slopes @ (policy.columns == behind[term]) / positive[term] for term in found]
    shift, loadings = policy.shift(model), model.regressors.transform[-len(found) :]
    shift = IndexShift(
        np.column_stack([shift.slopes, *slopes]),
        np.vstack([shift.loadings, loadings]),
        shift.direct,
    )
    return _Richer(model, shift, found)


def _with_products(design: Design, policy: Policy, stage: IndexStage, lone: bool) -> _Richer | None:
    """The instruments' powers and products that a score test finds. A series has chosen its own."""
    if stage.model.expand:
        return None
    blocks, held = first_stage_blocks(design), np.isin(stage.model.names, excluded_terms(design))
    allowed = allowed_products(blocks) & (held | held[:, None])
    search, sampling = ProductSearch(stage.model.regressors, allowed), design.sampling
    search = replace(search, size=_LONE_LEVEL) if lone else search
    residual = stage.residual(slice(None))
    added = search.significant(residual[None], sampling.weight_vector() * residual**2, sampling)
    if added is None:
        return None
    regressors = Regressors(*(block.matrix for block in blocks), search.columns(added))
    names = added.names(stage.model.names)
    model = replace(stage.model, regressors=regressors, names=names, expand=added)
    return _Richer(model, policy.shift(model), product_terms(added, blocks))
