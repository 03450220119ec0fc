"""What `absorb` and `leave_out` allow, and the folds that the latter leaves out."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.design import Block, Design
from mtereg.design.equations import first_stage_keys
from mtereg.errors import IdentificationError, OptionError
from mtereg.inference.sampling import Sampling
from mtereg.marginal.settings import Settings
from mtereg.marginal.solvers.instrument import MANY_COLUMNS
from mtereg.marginal.solvers.leave_out import FOLDS, LeaveOut, deal, own_shares, stretches
from mtereg.marginal.solvers.sample import Columns
from mtereg.numerics.factors import FactorMatrix, Projection
from mtereg.numerics.links import LINKS
from mtereg.numerics.regressors import Regressors
from mtereg.options import check_flag
from mtereg.propensity.choose import Propensity
from mtereg.propensity.factors import FactorModel
from mtereg.propensity.folds import FOLD_STREAM, content_order
from mtereg.propensity.index import IndexStage

_INDEXES = ("probit", "logit", "linear")
_REGRESSIONS = ("efficient", "liv", "separate")
_SMALL = 5  # rows or clusters of a judge; with more, no two folds are likely to hold them all


def _is(propensity: Propensity, *names: str) -> bool:
    return isinstance(propensity, str) and propensity in names


def with_absorbed(settings: Settings, propensity: Propensity) -> Settings:
    """Absorbed effects enter both stages linearly; refuse what they cannot enter."""
    other = "or put the factors in common=, which builds their dummies"
    if not _is(propensity, "linear"):
        given = f"propensity={propensity!r}" if isinstance(propensity, str) else "this propensity="
        raise OptionError(f'absorb= does not go with {given}. Use propensity="linear", {other}.')
    if settings.by_default:
        # Flat curves in both arms leave no selection: "separate" would ignore the instruments.
        return replace(settings, method="separate" if settings.size > 1 else "liv")
    if settings.method not in ("separate", "liv"):
        given = f'method="{settings.method}"'
        raise OptionError(f'absorb= does not go with {given}. Use "separate" or "liv", {other}.')
    return settings


def takes_codes(settings: Settings, propensity: Propensity) -> bool:
    """Whether the fit can do without the judges' dummies."""
    return _is(propensity, *_INDEXES) and settings.method in _REGRESSIONS


def obstacle(settings: Settings, propensity: Propensity) -> str | None:
    """What keeps a fit from leaving rows out, if anything."""
    if settings.method not in _REGRESSIONS:
        return f'method="{settings.method}"'
    if not _is(propensity, *_INDEXES):
        return "a first stage other than a probit, logit or linear one"
    if _is(propensity, "linear") and settings.shape != "polynomial":
        return f'shape="{settings.shape}" with a linear first stage'
    return None


def leaves_out(
    given: bool | None, design: Design, settings: Settings, propensity: Propensity
) -> bool:
    """The option's value; by default, whether there are many instruments and it can apply."""
    reason = obstacle(settings, propensity)
    if given is None:
        return reason is None and design.instruments[0].count >= MANY_COLUMNS
    if check_flag("leave_out", given) and reason is not None:
        raise OptionError(
            f'leave_out=True does not go with {reason}. It needs method="efficient", "separate" '
            'or "liv", and a probit, a logit, or a linear first stage with a polynomial.'
        )
    return given


def plan_folds(
    design: Design, columns: Columns, leverages: FloatArray | None, seed: int
) -> LeaveOut:
    """Deal out the clusters, or the rows where a cluster holds whole judges or cells."""
    sampling, weights = design.sampling, design.sampling.weight_vector()
    judges, common = _factors(design, design.instruments[0]), design.parts.get("common")
    cells = [*columns.absorbed, *(_factors(design, common) if common else [])]
    factors = [*judges, *cells]
    units = next((way for way in sampling.ways[::-1] if not _holds(way, factors, weights)), None)
    order, own = _order(design, factors), np.arange(design.nobs) if units is None else units
    finest = [max(kind, key=np.max) for kind in (judges, cells) if kind]
    folds = deal(own, order, finest, np.random.default_rng([seed, FOLD_STREAM]))
    for codes in columns.absorbed:
        folds = _deal_small(folds, codes, own, order, 2)[0]
    alike, stranded = own, 0.0
    if units is not None:  # only a cluster's rows with the same instruments move as one
        frame = pd.DataFrame(design.instruments[0].values).assign(unit=units)
        alike = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    for codes in judges:
        folds, sizes = _deal_small(folds, codes, own, order, _SMALL)
        stranded = max(stranded, float(np.mean(sizes[sizes > 0] == 1)))
    return LeaveOut(
        folds,
        own,
        leverages,
        columns.everything.width,
        stretches(columns.absorbed, columns.judges, alike, weights),
        stranded if units is not None else 0.0,
    )


def _order(design: Design, factors: list[IntArray]) -> IntArray:
    """The rows by their contents and their levels'. Labels only break the ties that remain."""
    labels = content_order([*design.instruments[0].values.T, *(1.0 * c for c in factors)])
    marks = 2.0 * np.unique(design.outcome, return_inverse=True)[1] + design.treatment + 1
    values = [marks, *design.covariates.values.T]
    values += [np.bincount(codes, marks)[codes] for codes in (*factors, *design.sampling.ways)]
    if design.sampling.weights is not None:
        values.append(design.sampling.weights)
    return labels[content_order(column[labels] for column in values)]


def _factors(design: Design, block: Block) -> list[IntArray]:
    """The codes of a block's factors, be they held as codes, as dummies, or built by hand."""
    counts = Counter(names[0] for names in block.column_variables if len(names) == 1)
    found = [pd.factorize(design.variable(name))[0] for name in counts if counts[name] > 1]
    found = [codes for codes in found if 2 * codes.max() < len(codes)]  # not a spline's variable
    others = [
        j
        for j, names in enumerate(block.column_variables)
        if j not in block.coded
        and (len(names) > 1 or counts[names[0]] == 1)
        and 4 * np.count_nonzero(block.values[:, j]) < design.nobs
    ]
    if len(others) > 1:
        codes = np.zeros(design.nobs, dtype=int)
        for code, j in enumerate(others[::-1], 1):
            codes[block.values[:, j] != 0] = code
        found.append(codes)
    return [*block.codes(), *found]


def _holds(clusters: IntArray, factors: list[IntArray], weights: FloatArray) -> bool:
    """Whether most rows' judge or cell lies in one cluster, or the clusters are too few to deal."""
    shares = (np.median(own_shares(codes, clusters, weights)) for codes in factors)
    return clusters.max() + 1 < FOLDS or any(share > 0.9 for share in shares)


def _deal_small(
    folds: IntArray, judges: IntArray, units: IntArray, order: IntArray, most: int
) -> tuple[IntArray, IntArray]:
    """Deal the units of judges, or cells, with `most` or fewer again; also count each one's units.

    A judge's bias cancels in S* only if the judge is in all its terms, so three units or more go
    to as many folds. Two units in two folds leave -6/7 of the bias, and in one fold all of it:
    with 6 in 13 such judges in one fold, none is left.
    """
    pairs = pd.DataFrame({"judge": judges[order], "unit": units[order], "fold": folds[order]})
    pairs = pairs.drop_duplicates(["judge", "unit"])
    sizes = np.bincount(pairs["judge"])
    small = pairs[sizes[pairs["judge"]] <= most].drop_duplicates("unit")
    groups, two = small.groupby("judge", sort=False), sizes[small["judge"]] == 2
    together = np.zeros(len(small), dtype=bool)
    together[two] = pd.factorize(small["judge"][two])[0] * 6 % 13 < 6
    dealt = np.empty(units.max() + 1, dtype=int)
    dealt[units] = folds
    dealt[small["unit"]] = (
        groups["fold"].transform("first") + groups.cumcount() * ~together
    ) % FOLDS
    return dealt[units], sizes


def factor_model(design: Design, columns: Columns, name: str) -> FactorModel:
    """The first stage of a design with judges or fixed effects."""
    blocks = [design.block(key) for key in first_stage_keys(design)]
    regressors, matrix = columns.regressors, columns.everything
    if "first_stage" in design.parts:
        regressors = Regressors(blocks[0].values)
        matrix = FactorMatrix(regressors.rows(), design.absorbed)
    width = sum(len(block.names) for block in blocks)
    coded = [width - len(blocks[-1].names) + j for j in blocks[-1].coded]
    return FactorModel(
        "linear probability model" if name == "linear" else name,
        regressors,
        tuple(term for block in blocks for term in block.dense().names),
        design.treatment,
        LINKS.get(name),
        matrix=matrix,
        coded=(*coded, *range(width, width + len(design.absorbed))),
    )


def check_variation(columns: Columns, stage: IndexStage, sampling: Sampling) -> None:
    """Refuse instruments that the fixed effects and covariates explain in full."""
    left = stage.index - Projection(columns.controls, sampling.weight_vector()).fitted(stage.index)
    if left.std() < 1e-7:
        raise IdentificationError(
            "The instruments do not vary given the fixed effects and the covariates, as when each "
            "judge has a court of their own. Absorb less, so that a fixed effect holds several."
        )
