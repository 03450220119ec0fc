"""What the values of the instruments, and rows with a certain treatment, leave identified."""

from collections.abc import Iterator

import numpy as np

from mtereg.arrays import BoolArray
from mtereg.diagnostics.events import few_event_notes
from mtereg.errors import DataWarning, IdentificationWarning, InferenceWarning
from mtereg.errors import MteregWarning as Note
from mtereg.marginal.fit import Fit
from mtereg.marginal.instruments import describe_rows
from mtereg.marginal.solvers.instrument import MANY_COLUMNS, MANY_VALUES
from mtereg.numerics.counts import tally
from mtereg.propensity.stage import exact

_FEW_DECIDED = 20  # fewer rows with one treatment can be chance, and not a design
_FEW_CROSSOVERS = 25  # with fewer, simulated intervals of the slope are too short
_NEGLIGIBLE = 0.005  # of an arm's weight, so little that the rest stand for all; a convention
_SMOOTH = 10  # values of the instruments, below which they cannot trace an unrestricted curve
BOUNDS = "mte_bounds() gives a range for it."


def separation_notes(fit: Fit) -> Iterator[Note]:
    """Separated rows get a warning unless they look like a design, such as an ineligible arm.

    Nor do the few rows of a rare level, of which the summary speaks.
    """
    instrument, design, stage = fit.instrument, fit.design, fit.sample.stage
    separated = instrument.separated
    if fit.sample.columns.judges and stage.link:
        separated = exact(stage.scores) == design.treatment
    elif not (stage.separation or fit.settings.method.instruments_only):
        return
    many = design.instruments[0].count >= MANY_COLUMNS
    if is_negligible := leaves_out_little(fit):
        separated = separated & np.asarray(fit.plan.usable)
    for arm in (0, 1):
        rows = separated & (design.treatment == arm)
        by_value = rows & instrument.separated_by_instrument
        if (
            instrument.reaches_end[arm]
            and not many
            and design.sampling.count(by_value) >= _FEW_DECIDED
        ):
            rows = rows & ~_same_values(fit, by_value)
        if rows.any():
            yield DataWarning(
                f"{separation_words(fit, arm, rows)}, so those rows get a score "
                f"of {arm}. Check that this is by design or by chance, and that no term is built "
                "from the treatment.",
                code="certain-treatment",
            )
    if fit.n_unidentified_rows and not is_negligible:
        yield DataWarning(
            f"{fit.n_unidentified_rows:,} of the rows with a certain treatment have covariates "
            "that the other arm never has, so their effect is not identified. The effects are for "
            "the rest. To keep them, merge rare levels or move the term to common=.",
            code="one-arm-covariates",
        )


def leaves_out_little(fit: Fit) -> bool:
    """Whether some rows have covariates that the other arm lacks, but hardly any of either arm."""
    if (usable := fit.plan.usable) is None:
        return False
    mean, treated = fit.design.sampling.mean, fit.design.treatment
    return all(mean(arm * ~usable) < _NEGLIGIBLE * mean(arm) for arm in (treated, 1 - treated))


def _same_values(fit: Fit, rows: BoolArray) -> BoolArray:
    """The rows that share their instruments' values with any of these."""
    codes = fit.instrument.codes
    return rows if codes is None else (np.bincount(codes, rows) > 0)[codes]


def separation_words(fit: Fit, arm: int, rows: BoolArray) -> str:
    """A clause such as "Nobody is treated where offer is 0 (512 rows)"."""
    where = describe_rows(fit.design, rows, fit.instrument.separated | rows)
    count = fit.design.sampling.count(rows)
    return f"{'Everybody' if arm else 'Nobody'} is treated where {where} ({count:,} rows)"


def unidentified_reason(fit: Fit) -> str | None:
    """Why the instruments do not identify the curve that the method fits, if they do not."""
    settings, instrument = fit.settings, fit.instrument
    fewest = min(instrument.arm_values(arm) for arm in (0, 1))
    if fewest == 1 and settings.size > 1 and any(instrument.reaches_end):
        arm = "treated" if instrument.reaches_end[0] else "untreated"
        return (
            f"the design is one-sided, so at given covariates all the {arm} have one score and "
            "nothing shows how their outcome varies with resistance"
        )
    if not settings.method.parametric:
        count, needed, curve = instrument.values, _SMOOTH, "an unrestricted curve"
    elif settings.method.is_local_iv:
        count, needed, curve = instrument.values, settings.size + 1, "local IV with this curve"
    else:
        count, needed, curve = fewest, settings.size, "this curve"
    if count >= needed:
        return None
    arm = " in an arm" if count < instrument.values else ""
    return f"the instruments have {count} value(s){arm}, and {curve} needs {needed}"


def unidentified_notes(fit: Fit, subject: str) -> Iterator[Note]:
    """A warning that what the user asked for is not identified, if the fit's curve is not."""
    if fit.unidentified is not None:
        yield IdentificationWarning(
            f"{subject} is not identified: {unidentified_reason(fit)}. {BOUNDS}",
            code="not-identified",
        )


def uncovered_notes() -> Iterator[Note]:
    """A warning for covariates of the rows that were left out."""
    yield IdentificationWarning(
        "The effect at these covariates is not identified: the treatment is certain there.",
        code="not-identified",
    )


def unidentified_curve_notes(fit: Fit) -> Iterator[Note]:
    """A warning if the curve is not identified, but for a one-sided design under contrasts."""
    settings, instrument = fit.settings, fit.instrument
    if (reason := unidentified_reason(fit)) is None:
        if fit.plan.fallback_reason is not None:
            yield IdentificationWarning(
                f"The default had to use {settings.method}, whose slope also draws on the "
                "covariates and any fixed effects, so that their form can pass for selection. "
                f"Contrasts failed: {fit.plan.fallback_reason} Compare 2SLS, which needs no curve.",
                code="functional-form",
            )
        return
    if not settings.method.instruments_only:
        cure = 'Use method="contrast", which takes the slope from the instruments alone'
        if min(map(instrument.arm_values, (0, 1))) < settings.size:
            cure = 'Use method="contrast", which reports only what the instruments identify'
        if fit.plan.fallback_reason is not None:
            cure = f"Contrasts, which avoid that, failed: {fit.plan.fallback_reason}".rstrip(".")
        yield IdentificationWarning(
            f"The instruments do not identify the curve: {reason}. Only the functional form does, "
            f"so any curvature of the outcome in the covariates passes for selection. {cure}.",
            code="functional-form",
        )
    elif instrument.interior_values > 1 or all(instrument.reaches_end):
        yield IdentificationWarning(
            f"The curve, and every effect that needs it, is left missing: {reason}. Use a lower "
            "degree, or mte_bounds() for ranges.",
            code="not-identified",
        )


def crossover_notes(fit: Fit) -> Iterator[Note]:
    """A warning if an arm, or its slope, rests on few crossovers or on few events."""
    used, groups = fit.sample.weight_vector() > 0, {}
    for arm, name in enumerate(("untreated", "treated")):
        groups[f"the {name}"] = members = used & (fit.design.treatment == arm)
        if (rows := _crossovers(fit, arm, members)) is None:
            continue
        meaning = f"rows that are {name} at a value of the instruments where few are"
        if (count := fit.design.sampling.count(rows)) >= _FEW_CROSSOVERS:
            groups[f"the crossovers behind the curve's slope ({meaning})"] = rows
        else:
            yield InferenceWarning(
                f"The slope among the {name} rests on {count} crossover(s), {meaning}. The effects "
                "that use the slope may have intervals that are too short; compare 2SLS.",
                code="few-crossovers",
            )
    if fit.stacked.variance.kind.has_errors:
        yield from few_event_notes(fit.design.outcome, groups, fit.design.sampling.counts)


def _crossovers(fit: Fit, arm: int, members: BoolArray) -> BoolArray | None:
    """An arm's rows at its rarer values of discrete instruments, if a slope rests on them."""
    codes, size = fit.instrument.codes, fit.settings.size
    if codes is None or not fit.settings.method.by_arm:
        return None
    if not 1 < size <= fit.instrument.arm_values(arm):
        return None
    commonest = np.argsort(tally(codes, fit.design.sampling.counts, members, MANY_VALUES))[
        1 - size :
    ]
    return members & ~np.isin(codes, commonest)
