"""From the user's columns to the solvers': named arms, selection, offers and subgroups."""

from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import IntArray
from mtereg.design import Design, build_design
from mtereg.design.evaluation.evaluate import evaluate
from mtereg.design.evaluation.scope import Scope
from mtereg.design.rows import UsedRows
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.errors import DataError, DataWarning, MteregWarning, OptionError, emit
from mtereg.formula import Formula, Layout, parse
from mtereg.formula.nodes import Call, Name
from mtereg.formula.source import Span
from mtereg.formula.terms import Expression
from mtereg.frames.columns import Factor, is_number, python_value
from mtereg.frames.table import Table
from mtereg.frames.text import check_undeclared, level_notes, yes_no_codes
from mtereg.keywords import DataOptions, data_options
from mtereg.selection.solvers.coding import canonical_coding
from mtereg.selection.solvers.labels import DoseLabels
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.subgroups import Grouping

_LAYOUT = Layout(
    "lee_bounds",
    "y ~ d, y ~ d | x or y ~ d | x | z",
    min_parts=1,
    max_parts=3,
    treatment="numeric",
    roles=("Covariates", "Instrument"),
    optional_outcome=True,
)
_CONTROLS = ("control", "placebo", "untreated", "none")  # names that make an arm the base
_CODES = "__arm_codes"
_FEW_VALUES = 10  # by convention, a numeric covariate with no more values is discrete
_MAX_PAIRED = 10  # covariates whose pairs are checked: 45 groupings


def read_design(
    formula: str, data: Any, selected: Any, shared: DataOptions, absorb: Any = None
) -> tuple[Design, DoseLabels]:
    """The Design and the arms' names. Arms that are named by text have the doses 0, 1, ..."""
    tree = formula if isinstance(formula, Formula) else parse(formula)
    options = data_options(shared)
    _LAYOUT.check(tree)
    binary = options["treated"] is not None or bool(tree.instruments)
    layout = replace(_LAYOUT, treatment="binary") if binary else _LAYOUT
    vectors = {} if selected is None else {"selected": selected}
    try:
        design = build_design(tree, data, layout, vectors=vectors, absorb=absorb, **options)
        return design, _binary_labels(design)
    except DataError as error:
        refusal = error
    if binary or (arms := _named_arms(tree, data, options)) is None:
        raise refusal
    codes = {level: float(code) for code, level in enumerate(arms.levels)}
    options["context"] = {**(options["context"] or {}), _CODES: lambda column: column.map(codes)}
    coded = Call(_CODES, (tree.treatment,), span=tree.treatment.span)
    try:
        design = build_design(
            replace(tree, treatment=coded), data, layout, vectors=vectors, absorb=absorb, **options
        )
    except DataError as error:
        raise refusal if _CODES in str(error) else error from None
    if len(np.unique(design.treatment)) == 2:
        raise refusal
    name = Expression(tree.treatment, tree.text).label
    roles = tuple((role, name if role == "Treatment" else text) for role, text in design.info.roles)
    notes = level_notes(arms, name)
    emit(notes, once=True)
    info = replace(design.info, treatment=name, roles=roles)
    design = replace(design, info=info, notes=(*design.notes, *notes))
    return design, DoseLabels(tuple(map(str, arms.levels)), shown=True)


def _named_arms(tree: Formula, data: Any, options: DataOptions) -> Factor | None:
    """The treatment if it has three or more names, with the base arm first."""
    table, scope = Table(data), Scope(options["engine"], options["context"])
    treatment = Expression(tree.treatment, tree.text)
    scope.bind(treatment, table)
    rows = UsedRows(table, {name: table.column(name) for name in scope.required(treatment)}, "drop")
    arms = evaluate(treatment, rows.rows, scope)
    if not isinstance(arms, Factor) or arms.partly_labelled:
        return None
    arms = arms.compact()
    if len(arms.levels) < 3 or all(map(is_number, arms.levels)) or yes_no_codes(arms) is not None:
        return None
    check_undeclared(arms, treatment.label, offer_dummies=False)
    if arms.origin != "text":
        return arms
    later = [str(level).strip().casefold() not in _CONTROLS for level in arms.levels]
    return arms.select(np.argsort(later, kind="stable").tolist())


def _binary_labels(design: Design) -> DoseLabels:
    """The names of the untreated and the treated, if the treatment is a column of text."""
    if design.info.treated is None or design.formula.treatment.children:
        return DoseLabels()
    column = design.variable(design.formula.treatment.variables[0])
    rows = [design.treatment.argmin(), design.treatment.argmax()]
    return DoseLabels(tuple(map(str, column[rows])) if column.dtype == object else ())


def read_sample(design: Design, labels: DoseLabels) -> tuple[Sample, list[MteregWarning]]:
    """The solvers' arrays, and any warnings. A missing outcome always means "not selected"."""
    name, notes = design.info.outcome, list[MteregWarning]()
    observed = ~np.isnan(design.outcome)
    if (given := design.vectors.get("selected")) is not None:
        other = given[(given != 0) & (given != 1)]
        if other.size:
            raise DataError(
                f"selected= must be 0 or 1 (False or True), but holds {other[0]:g}. Write a "
                f'condition, such as selected="{name} > 0".'
            )
        if lacking := np.count_nonzero((given == 1) & ~observed):
            text = f"{lacking:,} rows marked as selected have no {name}, and count as not selected."
            notes.append(DataWarning(text, code="selected-without-outcome"))
        observed &= given == 1
    if observed.all():
        text = (
            f"{name} is observed in every row, so the bounds collapse to means. Keep the rows "
            "whose outcome is missing in the data, and if a code such as 0 stands for missing, "
            f'say so with selected="{name} > 0".'
        )
        notes.append(DataWarning(text, code="no-selection"))
    outcome, covariates = np.where(observed, design.outcome, 0.0), design.covariates.values
    sample = Sample(design.treatment, observed.astype(float), outcome, covariates, design.sampling)
    return replace(sample, labels=labels), notes


def read_instrument(design: Design) -> IntArray | None:
    """The instrument as zeros and ones, if the formula has one."""
    if not design.instruments:
        return None
    values = design.instruments[0].values
    high = values[:, 0] == values[:, 0].max()
    if values.shape[1] > 1 or np.ptp(values[~high, 0]):
        raise DataError(
            "Bounds for compliers need one instrument with two values, such as the random offer "
            f"of the treatment, which {design.info.roles[3][1]!r} is not. Keep two of its values "
            "with subset=, or make an indicator such as I(z > 0)."
        )
    return high.astype(np.intp)


def read_strata(design: Design, sample: Sample, rows: IntArray) -> IntArray:
    """The strata of the design's `rows`: the absorbed ones, or the factor with the most levels.

    A factor's dummies say the same as `absorb=`, and as codes its levels may be many and small.
    """
    if design.absorbed:
        return design.absorbed[0][rows]
    variables, contents = design.covariates.column_variables, [sample.dose, sample.sortable_outcome]
    factors = canonical_coding(sample.covariates, variables, contents).factors if variables else ()
    large = [codes for codes in factors if codes.max() >= _FEW_VALUES]
    return max(large, key=np.max, default=np.zeros(sample.nobs, dtype=np.intp))


def check_strata(design: Design) -> None:
    """Refuse strata that the bounds cannot take as codes, with the spelling that they can."""
    names = design.info.absorbed
    if len(names) > 1:
        raise OptionError(
            "absorb= takes one set of strata here: those within which the treatment was assigned. "
            f'Write absorb="{":".join(names)}" for their combinations, or put factor({names[-1]}) '
            "among the covariates."
        )
    if names and len(np.unique(design.treatment)) > 2:
        raise OptionError(
            f"absorb= needs a treatment with two values, which {design.info.treatment} is not. "
            f"Put factor({names[0]}) among the covariates instead, or keep two arms with subset=."
        )


def cell_grouping(design: Design, rows: IntArray, codes: IntArray) -> Grouping:
    """The cells of the design's `rows`, each named after the covariates of one of its members."""
    members = rows[np.unique(codes, return_index=True)[1]]
    parts = [
        [f"{name} = {_value_label(value)}" for value in design.variable(name)[members]]
        for name in design.covariates.variables
    ]
    return Grouping(codes, [", ".join(words) for words in zip(*parts, strict=True)])


def subgroups(design: Design, rows: IntArray) -> tuple[Grouping, ...]:
    """The fifths or values of each covariate, the halves of each pair if few, and any strata."""
    columns = {name: design.variable(name)[rows] for name in design.covariates.variables}
    groupings = [_grouping(name, column, 5) for name, column in columns.items()]
    if 1 < len(columns) <= _MAX_PAIRED:
        halves = {name: _grouping(name, column, 2) for name, column in columns.items()}
        small = [name for name, half in halves.items() if len(half.labels) <= _FEW_VALUES]
        for one, other in combinations(small, 2):
            first, second = halves[one], halves[other]
            labels = [f"{a} and {b}" for a in first.labels for b in second.labels]
            codes = first.codes * len(second.labels) + second.codes
            groupings.append(Grouping(codes, labels, f"{_as_term(one)}:{_as_term(other)}"))
    for name, strata in zip(design.info.absorbed, design.absorbed, strict=True):
        if np.bincount(strata).max() >= 2 * FEW_ROWS:  # or no stratum could be tested
            members = design.index[np.unique(strata, return_index=True)[1]]
            groupings.append(Grouping(strata[rows], [f"{name} is as in row {m}" for m in members]))
    return tuple(groupings)


def _grouping(name: str, column: Any, count: int) -> Grouping:
    """A factor's levels, a number's few values, or `count` intervals that are equally full."""
    if column.dtype == object or len(pd.unique(column[:1000])) <= _FEW_VALUES:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if column.dtype == object or len(values) <= _FEW_VALUES:
            term = "" if column.dtype == object or len(values) < 3 else f"factor({_as_term(name)})"
            return Grouping(_compact(codes), [f"{name} = {_value_label(v)}" for v in values], term)
    cuts = np.unique(np.nanquantile(column, np.arange(1, count) / count, method="lower"))
    labels = [f"{low:.4g} < {name} <= {high:.4g}" for low, high in pairwise(cuts)]
    labels = [f"{name} <= {cuts[0]:.4g}", *labels, f"{name} > {cuts[-1]:.4g}"]
    return Grouping(_compact(np.searchsorted(cuts, column)), labels, f"bs({_as_term(name)}, df=5)")


def _compact(codes: IntArray) -> IntArray:
    """The codes in one byte each if they are few, since a fit keeps many groupings."""
    return codes.astype(np.int8 if codes.max() < _FEW_VALUES else np.intp)


def _as_term(name: str) -> str:
    """A column's name as a formula spells it."""
    return str(Name(name, span=Span(0, 0)))


def _value_label(value: object) -> str:
    return f"{value:.5g}" if isinstance(value := python_value(value), float) else str(value)
