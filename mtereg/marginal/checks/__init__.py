"""The warnings and summary lines that say how far to trust a fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Block, Design
from mtereg.errors import DataWarning, FormulaWarning, IdentificationWarning, InferenceWarning, emit
from mtereg.errors import MteregWarning as Note
from mtereg.inference.estimates import Estimates
from mtereg.marginal.checks.instruments import leave_out_notes, strength_notes
from mtereg.marginal.checks.specification import specification_notes
from mtereg.marginal.fit import Fit
from mtereg.marginal.instruments import describe_rows
from mtereg.marginal.solvers.instrument import MANY, MANY_COLUMNS
from mtereg.marginal.targets.weights import Target
from mtereg.propensity.index import IndexStage, has_certain_rows
from mtereg.propensity.learner import LearnerStage
from mtereg.propensity.stage import exact
from mtereg.propensity.support import extrapolation_notes
from mtereg.words import listing

_FEW_ROWS = 10
_FEW_CROSSOVERS = 25
_FEW_CLUSTERS = 5
_SMOOTH = 10  # values of the instruments, below which they cannot trace an unrestricted curve
BOUNDS = "mte_bounds() gives a range for it."
_HEADLINE = ("ATE", "ATT", "ATU")


def fit_notes(fit: Fit) -> Iterator[Note]:
    """The warnings of the second stage and its targets."""
    settings = fit.estimator.settings
    yield from strength_notes(fit)
    yield from leave_out_notes(fit)
    yield from _certain_notes(fit)
    if fit.thin_covariates and fit.sample.sampling.clusters is not None:
        yield from thin_notes(fit)
    yield from _too_few_values(fit)
    yield from _crossover_notes(fit)
    yield from range_notes(fit, fit.effects)
    if isinstance(fit.sample.stage, LearnerStage) and settings.method != "efficient":
        cure = 'method="efficient" corrects for them'
        if fit.instrument.open_values <= settings.size:
            cure = 'Compare propensity="series"'
        yield InferenceWarning(
            f'method="{settings.method}" passes a learner\'s errors on to the effects, so the '
            f"intervals may not cover. {cure}."
        )
    if shortfall(fit) is None or settings.method == "contrast":
        yield from specification_notes(fit)
    yield from _rare_level_notes(fit.design, fit.sample.kept)
    yield from reach_notes(fit)


def _certain_notes(fit: Fit) -> Iterator[Note]:
    """Certain rows get a warning unless they look like a design, such as an ineligible arm."""
    instrument, design, stage = fit.instrument, fit.design, fit.sample.stage
    certain = instrument.certain
    if fit.sample.columns.judges and isinstance(stage, IndexStage) and stage.model.link:
        certain = exact(stage.scores) == design.treatment
    elif not (has_certain_rows(stage) or fit.estimator.settings.method == "contrast"):
        return
    many = design.instruments[0].count >= MANY_COLUMNS
    for arm in (0, 1):
        rows = certain & (design.treatment == arm)
        decided = rows & instrument.decided
        if instrument.decides[arm] and not many and decided.sum() >= 2 * _FEW_ROWS:
            rows = rows & ~_same_values(fit, decided)
        if rows.any():
            yield DataWarning(
                f"{certain_words(fit, arm, rows)}, so those rows get a score "
                f"of {arm}. Check that this is by design or by chance, and that no term is built "
                "from the treatment."
            )
    if fit.left_out:
        yield DataWarning(
            f"{fit.left_out:,} of the rows with a certain treatment have covariates that the other "
            "arm never has, so their effect is not identified. The effects are for the rest. To "
            "keep them, merge rare levels or move the term to common=."
        )


def _same_values(fit: Fit, decided: BoolArray) -> BoolArray:
    """The rows that share their instruments' values with some decided row."""
    codes = fit.instrument.codes
    return decided if codes is None else (np.bincount(codes, decided) > 0)[codes]


def certain_words(fit: Fit, arm: int, rows: BoolArray) -> str:
    where = describe_rows(fit.design, rows, fit.instrument.certain | rows)
    return f"{'Everybody' if arm else 'Nobody'} is treated where {where} ({rows.sum():,} rows)"


def shortfall(fit: Fit) -> str | None:
    """Why the instruments do not identify the curve that the method fits, if they do not."""
    settings, instrument = fit.estimator.settings, fit.instrument
    fewest = min(instrument.arm_values(arm) for arm in (0, 1))
    if fewest == 1 and settings.size > 1 and any(instrument.decides):
        arm = "treated" if instrument.decides[0] else "untreated"
        return (
            f"the design is one-sided, so at given covariates all the {arm} have one score and "
            "nothing shows how their outcome varies with resistance"
        )
    if settings.method == "semiparametric":
        count, needed, curve = instrument.values, _SMOOTH, "an unrestricted curve"
    elif settings.method in ("efficient", "liv"):
        count, needed, curve = instrument.values, settings.size + 1, "local IV with this curve"
    else:
        count, needed, curve = fewest, settings.size, "this curve"
    if count >= needed:
        return None
    arm = " in an arm" if count < instrument.values else ""
    return f"the instruments have {count} value(s){arm}, and {curve} needs {needed}"


def gap_reason(fit: Fit) -> str:
    """Why some of a fit's targets are missing, as a clause."""
    return shortfall(fit) or ""


def gap_notes(fit: Fit, subject: str) -> Iterator[Note]:
    """A warning that something which the user asked for is not identified."""
    yield IdentificationWarning(f"{subject} is not identified: {gap_reason(fit)}. {BOUNDS}")


def change_notes(fit: Fit, changes: Mapping[str, object]) -> Iterator[Note]:
    """Warnings about the scores at other values of the instruments."""
    instrument = fit.instrument
    if instrument.built:
        yield FormulaWarning(
            f"The instruments hold a column that was built from the covariates, and changing "
            f"{', '.join(changes)} does not rebuild it. Write it in the formula, as in z + z:x."
        )
    if any(instrument.decides) and (
        count := int((instrument.fixed & (fit.sample.weight_vector() > 0)).sum())
    ):
        yield IdentificationWarning(
            f"{count:,} rows have covariates at which only one treatment occurs, as in a stratum "
            "without offers. They are taken to stay as they are, so this effect is for the rest."
        )


def thin_notes(fit: Fit) -> Iterator[Note]:
    """A warning for effects by covariates that very few clusters or rows hold."""
    yield InferenceWarning(
        f"Too few clusters or rows hold {listing(fit.thin_covariates, 2)}, so effects by these "
        "covariates have no standard errors or tests. The overall effects do. If they are only "
        "controls, move them to common=."
    )


def subgroup_errors(fit: Fit, estimates: Estimates, rows: BoolArray | None) -> Estimates:
    """Without the errors that a subgroup's own few clusters would have to supply."""
    sampling = fit.sample.sampling
    if rows is None or sampling.clusters is None:
        return estimates
    count = sampling.effective_clusters(rows)
    if count >= min(_FEW_CLUSTERS, sampling.effective_clusters() / 2):
        return estimates
    unsure = estimates.index.isin(["2SLS", "UJIVE"]) | bool(fit.thin_covariates)
    if unsure.any():
        which = "its effects have" if fit.thin_covariates else "its 2SLS has"
        text = f"The subgroup lies in about {count:.0f} cluster(s), so {which} no standard error."
        emit([InferenceWarning(text)])
    return estimates.without_errors(unsure)


def uncovered_notes() -> Iterator[Note]:
    """A warning for covariates of the rows that were left out."""
    yield IdentificationWarning(
        "The effect at these covariates is not identified: the treatment is certain there."
    )


def _too_few_values(fit: Fit) -> Iterator[Note]:
    """A one-sided design under the contrast method is no fault: its summary explains the gaps."""
    settings, instrument = fit.estimator.settings, fit.instrument
    if (reason := shortfall(fit)) is None:
        return
    if settings.method != "contrast":
        cure = 'Use method="contrast", which takes the slope from the instruments alone'
        if min(map(instrument.arm_values, (0, 1))) < settings.size:
            cure = 'Use method="contrast", which reports only what the instruments identify'
        if fit.design.absorbed:
            cure += ", with common= in place of absorb="
        elif settings.by_default:
            cure = 'Merge rare levels or move them to common=, so that method="contrast" applies'
        yield IdentificationWarning(
            f"The instruments do not identify the curve: {reason}. Only the functional form does, "
            f"so any curvature of the outcome in the covariates passes for selection. {cure}."
        )
    elif instrument.open_values > 1 or all(instrument.decides):
        yield IdentificationWarning(
            f"The curve, and every effect that needs it, is left missing: {reason}. Use a lower "
            "degree, or mte_bounds() for ranges."
        )


def _crossover_notes(fit: Fit) -> Iterator[Note]:
    """An arm's slope comes from its rows at values of the instruments other than its usual one."""
    instrument, settings = fit.instrument, fit.estimator.settings
    if instrument.codes is None or settings.method not in ("contrast", "separate", "mle"):
        return
    used = fit.sample.weight_vector() > 0
    for arm, name in enumerate(("untreated", "treated")):
        counts = np.bincount(instrument.codes, used & (instrument.treatment == arm), MANY)
        others = int(np.sort(counts)[: 1 - settings.size or None].sum())
        if 1 < settings.size <= instrument.arm_values(arm) and others < _FEW_CROSSOVERS:
            yield InferenceWarning(
                f"The slope among the {name} rests on {others} crossover(s), rows that are {name} "
                "at a value of the instruments where few are. The effects that use the "
                "slope may have intervals that are too short; compare 2SLS."
            )


def range_notes(fit: Fit, effects: Estimates) -> Iterator[Note]:
    """A mean of individual effects cannot exceed the range of the outcome."""
    low, high = fit.design.outcome.min(), fit.design.outcome.max()
    means = zip(effects.index, effects.values, strict=True)
    impossible = [
        f"{name} {value:.3g}"
        for name, value in means
        if abs(value) > (high - low) * (1 + 1e-9) and name not in ("ASG", "2SLS", "UJIVE")
    ]
    if impossible:
        yield IdentificationWarning(
            f"Impossible for the outcome's range: {fit.design.info.outcome} runs from {low:g} to "
            f"{high:g}, yet the estimates include {', '.join(impossible)}. The curve is being "
            "extended too far, or the instruments are weak; prefer targets within their reach."
        )


def _rare_level_notes(design: Design, kept: BoolArray | None) -> Iterator[Note]:
    """Robust errors of an effect by level are too small where the level has few rows."""
    rare, used = [], slice(None) if kept is None else kept
    for name, column in _dummies(design.covariates):
        cells = np.bincount((2 * column[used] + design.treatment[used]).astype(int), minlength=4)
        if cells.min() < _FEW_ROWS and cells[2:].any():
            rare.append(name)
    if rare:
        yield InferenceWarning(
            f"Fewer than {_FEW_ROWS} rows of an arm have a value of {', '.join(rare[:4])}"
            f"{' and others' if len(rare) > 4 else ''}, so effects by it have errors that are "
            "too small. Merge rare levels, or move the term to common=."
        )


def _dummies(block: Block) -> Iterator[tuple[str, FloatArray]]:
    for name, column in zip(block.names, block.values.T, strict=True):
        if all(((part == 0) | (part == 1)).all() for part in (column[:100], column)):
            yield name, column


def reach_notes(
    fit: Fit, targets: Mapping[str, Target] | None = None, subgroup: BoolArray | None = None
) -> Iterator[Note]:
    """A warning if a target, by default a headline one, rests mostly on extrapolation."""
    gaps, standard = fit.readout.gaps, targets is None and subgroup is None
    targets = targets or {name: fit.targets[name] for name in _HEADLINE}
    targets = {name: t for name, t in targets.items() if gaps is None or t.is_identified(gaps)}
    if not targets:
        return
    if fit.estimator.settings.method == "semiparametric":
        narrower = "That weight is left out, so these are effects on a narrower group."
        yield from extrapolation_notes(fit.outside_of(targets, subgroup), narrower)
    beyond = fit.beyond if standard else fit.beyond_of(targets, subgroup)
    yield from extrapolation_notes(
        {name: beyond[name] for name in targets},
        support="that the instruments span at people's own covariates",
    )
