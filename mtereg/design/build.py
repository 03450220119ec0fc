"""From formula text and data to a Design."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtereg.arrays import FloatArray
from mtereg.design.cells import errors_from_rows, find_cells
from mtereg.design.clusters import (
    absorbed_role,
    drop_singletons,
    few_cluster_columns,
    make_sampling,
    read_groupings,
)
from mtereg.design.coding import Coder, design_matrix
from mtereg.design.design import CellRows, Design, Origin
from mtereg.design.evaluation.engines import ENGINES
from mtereg.design.evaluation.evaluate import check_finite
from mtereg.design.evaluation.scope import Scope
from mtereg.design.info import SampleInfo
from mtereg.design.inputs import (
    Input,
    read_partial_outcome,
    read_selection,
    read_subset,
    read_weights,
)
from mtereg.design.matrices import BlockDraft, draft_blocks, is_instrument
from mtereg.design.rows import UsedRows
from mtereg.design.sources import all_rows, with_counts
from mtereg.design.variation import with_variation
from mtereg.errors import MteregWarning, OptionError, emit
from mtereg.formula.layout import Layout
from mtereg.formula.nodes import Formula, Name, label
from mtereg.formula.parser import parse, parse_terms
from mtereg.formula.source import ColumnError, formula_error, with_carets
from mtereg.formula.terms import Expression, Term, expand
from mtereg.frames.columns import Column, Factor, is_number, python_value
from mtereg.frames.cures import note_for, with_cures_for_the_data
from mtereg.frames.table import Table
from mtereg.frames.text import as_numbers
from mtereg.frames.treatment import ConstantError, binary_treatment, refuse_constant
from mtereg.inference.sampling import RowsNeeded
from mtereg.keywords import DataOptions, data_options
from mtereg.options import check_choice, refuse_unused

_AS_WORDS = str.maketrans("_[", "  ", "]")  # "first_stage[2]" is shown as "First stage 2"
# From so many levels an instrument is held as codes, because its dummies would be slow.
_CODED_LEVELS = 101
_CODED_IF_ABSORBING = 10


@with_cures_for_the_data
def build_design(
    formula: str | Formula,
    data: Any,
    layout: Layout,
    *,
    parts: Mapping[str, str | None] | None = None,
    vectors: Mapping[str, Any] | None = None,
    absorb: Any = None,
    in_cells: bool = False,
    **shared: Unpack[DataOptions],
) -> Design:
    """Check a formula against the data and build every matrix on one sample.

    The sample is fixed first, from the subset, the missing values of the columns and zero weights.
    Only then do transforms such as `center` and `poly` see the data.

    Args:
        formula: `outcome ~ treatment | covariates | instruments`.
        data: A pandas, polars or Arrow table, or a dict of columns. It is not changed.
        layout: What the estimator expects of the formula.
        parts: Further right-hand sides by name; None stands for an option not given.
        vectors: Further columns, expressions or arrays by name; None likewise.
        absorb: Fixed effects, spelt as clusters are. A row alone in one of them is left out.
        in_cells: Whether rows that differ in the outcome alone may become cells. Those raise
            `RowsNeeded` if they turn out not to serve.
    """
    options = data_options(shared)
    weights, treated = options["weights"], options["treated"]
    check_choice("missing", options["missing"], ("drop", "raise"))
    check_choice("engine", options["engine"], ENGINES)
    if layout.treatment == "numeric":
        refuse_unused(f"to {layout.name}, whose treatment is a number", treated=treated)
    tree = formula if isinstance(formula, Formula) else parse(formula)
    layout.check(tree)
    notes: list[MteregWarning] = []
    further = {name: text for name, text in (parts or {}).items() if text is not None}
    terms = _expand_parts(tree, layout, further, notes)

    table = with_counts(data, options) if in_cells else Table(all_rows(tree, data, options))
    scope = Scope(options["engine"], options["context"])
    outcome, treatment = (Expression(node, tree.text) for node in (tree.outcome, tree.treatment))
    regressors = list(dict.fromkeys(e for part in terms.values() for term in part for e in term))
    for expression in (outcome, treatment, *regressors):
        scope.bind(expression, table)
    _refuse_reuse("outcome", outcome, [treatment, *regressors], scope)
    _refuse_reuse("treatment", treatment, regressors, scope)
    given = {"weights": weights, **(vectors or {})}
    inputs = {k: Input.read(k, v, table, scope) for k, v in given.items() if v is not None}
    ways = read_groupings("cluster", options["cluster"], table, scope)
    strata = read_groupings("strata", options["strata"], table, scope)
    fixed = read_groupings("absorb", absorb, table, scope)
    chosen, subset = read_subset(options["subset"], table, Scope(scope.engine, options["context"]))

    optional = scope.variables[outcome] if layout.optional_outcome else ()
    needed = [*([] if optional else [outcome]), treatment, *regressors]
    selection = inputs.pop("selected", None) if layout.optional_outcome else None
    labels = [given for grouping in (*ways, *strata, *fixed) for given in grouping.inputs]
    required = _required_columns(needed, [*inputs.values(), *labels], optional, table, scope)
    if table.repeats is not None and table.uncounted is not None:
        required[table.repeats.label] = table.uncounted
    sample = UsedRows(table, required, options["missing"], chosen)
    row_weights = None
    if weights is not None:
        row_weights, sample = read_weights(inputs["weights"], sample)
    sample, row_weights = drop_singletons(fixed, sample, row_weights)
    absorbed = tuple(grouping.codes(sample) for grouping in fixed)
    sampling, cluster_counts = make_sampling(row_weights, ways, strata, sample)
    extra = {name: inputs[name].numbers(sample) for name in vectors or {} if name in inputs}
    response = Input("outcome", outcome.label, outcome, scope)
    if selection is not None:
        extra["selected"] = read_selection(selection, response, sample)
    y = _read_outcome(response, sample, layout, extra.get("selected"))
    assigned = Input("treatment", treatment.label, treatment, scope)
    d, treated_label = _read_treatment(assigned, sample, layout, treated)

    coded, kept_apart, cell_rows = sample, [outcome, treatment], None
    names = list(dict.fromkeys(name for e in regressors for name in scope.variables[e]))
    if in_cells and (cells := find_cells(sample, names, d, y, sampling)):
        if not table.is_grouped:
            own = _keep_columns(kept_apart, {outcome: y, treatment: d}, {}, sample, scope)
            apart = {k: v for k, v in own.items() if k not in names and not isinstance(v, tuple)}
            cell_rows = CellRows(cells.places, y, apart, sample.index)
        coded, kept_apart = sample.standing_for(cells.examples, cells.counts), []
        y, d, sampling = cells.outcome, d[cells.examples], cells.sampling(sampling)
    elif table.counts is not None:
        raise RowsNeeded("a model whose rows seldom repeat, or strata without clusters")
    coder = Coder(coded, scope)
    least = (_CODED_IF_ABSORBING if fixed else _CODED_LEVELS) if layout.absorbs else None
    with (
        nullcontext() if coded is sample else errors_from_rows(sample.size),
        coder.explaining_errors(),
    ):
        drafts = (
            _draft_proxies(terms, coder)
            if layout.proxies
            else draft_blocks(terms, coder, least, absorbed)
        )
    blocks = {key: draft.block() for key, draft in drafts.items()}
    sources = [] if layout.proxies else [b for key, b in blocks.items() if is_instrument(key)]
    controls = [blocks[key] for key in ("covariates", "common") if key in blocks]
    sampling = with_variation(sampling, d, controls, absorbed, sources)
    info = SampleInfo(
        formula=tree.text,
        roles=(*_roles(tree, layout, further), *absorbed_role(fixed, absorbed)),
        outcome=outcome.label,
        treatment=treatment.label,
        treated=treated_label,
        nobs=sample.size,
        n_dropped=sample.n_chosen - sample.size,
        dropped=tuple(sample.dropped.items()),
        weights=None if weights is None else inputs["weights"].label,
        freq_weights=None if table.repeats is None else table.repeats.label,
        cluster=" + ".join(way.label for way in ways) or None,
        n_clusters=sampling.n_clusters,
        subset=subset,
        cluster_counts=cluster_counts,
        strata=":".join(part.label for part in strata) or None,
        absorbed=tuple(grouping.label for grouping in fixed),
        few_cluster_columns=frozenset()
        if layout.proxies
        else few_cluster_columns(blocks.values(), sampling),
    )
    index = sample.index if coded is sample else pd.RangeIndex(coded.nobs)
    is_whole = sample.kept is None and coded is sample
    whole_index = index if is_whole else table.index.copy(deep=True)
    recipes = {key: tuple(draft.recipes) for key, draft in drafts.items()}
    if tree.instruments:
        first = next(recipes[key] for key in recipes if is_instrument(key))
        recipes |= {"instruments": first, "instruments[1]": first}
    columns = _keep_columns(
        [*kept_apart, *regressors], {outcome: y, treatment: d}, drafts, coded, scope
    )
    scope.context.seal()
    notes = list({str(n): note_for(data, n) for n in notes + table.notes + sample.notes}.values())
    emit(notes, once=True)  # now, since they often explain why a fit then fails
    return Design(
        formula=tree,
        outcome=y,
        treatment=d,
        covariates=blocks["covariates"],
        instruments=tuple(block for key, block in blocks.items() if is_instrument(key)),
        parts={name: blocks[name] for name in further},
        vectors=extra,
        absorbed=absorbed,
        sampling=sampling,
        info=info,
        index=index,
        notes=tuple(notes),
        _origin=Origin(
            scope,
            recipes,
            columns,
            sample.kept,
            whole_index if table.labelled else None,
            table.given,
            table.repeats,
            cell_rows,
        ),
    )


def _expand_parts(
    tree: Formula, layout: Layout, further: Mapping[str, str], notes: list[MteregWarning]
) -> dict[str, list[Term]]:
    """The terms of each block, by its key: those of the formula, then those of options."""
    terms: dict[str, list[Term]] = {"covariates": []}
    keys = [f"instruments[{j + 1}]" for j in range(len(tree.instruments))]
    keys = ["covariates", *(keys if len(keys) > 1 else ["instruments"])]
    for key, node in zip(keys, tree.parts[1:], strict=False):
        terms[key] = expand(node, tree.text, notes)
        if layout.proxies and [len(term) for term in terms[key]] != [1]:
            message = f"Each proxy is one column: {layout.expects}."
            raise formula_error(tree.text, node.span, message)
    for name, text in further.items():
        if not isinstance(text, str):
            raise OptionError(f"{name} must be terms as text, such as 'x1 + x2', not {text!r}.")
        terms[name] = expand(parse_terms(text), text, notes)
    return terms


def _refuse_reuse(role: str, own: Expression, others: list[Expression], scope: Scope) -> None:
    """Refuse a right side that holds every column of the outcome or treatment."""
    unseen = set(scope.variables[own])
    for other in others:
        unseen -= set(scope.variables[other])
        if not unseen:
            cure = "Leave it out here."
            if role == "treatment":
                cure += " Effects already vary with the covariates, so no interaction is needed."
            message = f"The {role} {own.label!r} is used again on the right. {cure}"
            raise ColumnError(with_carets(other.text, other.node.span, message))


def _required_columns(
    expressions: list[Expression],
    inputs: Iterable[Input],
    optional: tuple[str, ...],
    table: Table,
    scope: Scope,
) -> dict[str, Column]:
    """The columns in which a missing value drops the row."""
    names = [name for expression in expressions for name in scope.required(expression)]
    arrays = {}
    for given in inputs:
        if isinstance(given.source, Expression):
            names += [name for name in scope.required(given.source) if name not in optional]
        else:
            key = f"{given.role}="
            arrays[f"second {key}" if key in arrays else key] = given.source
    return {name: table.column(name) for name in names} | arrays


def _read_outcome(outcome: Input, sample: UsedRows, layout: Layout, selected: Any) -> FloatArray:
    """The outcome on the sample, which must vary."""
    if layout.optional_outcome:
        values = read_partial_outcome(outcome, sample, selected)
    elif sample.table.outcome is not None:
        values = np.array(sample.cut(sample.table.outcome))
        check_finite(values, outcome.label)
    else:
        values = outcome.numbers(sample)
    if (lowest := np.nanmin(values)) == np.nanmax(values):
        whole = UsedRows(sample.table, {}, "drop")
        raise ConstantError(
            f"The outcome {outcome.label!r} is {python_value(lowest)!r} in every row used "
            f"({sample.size:,} of {whole.size:,}), so there is no effect to estimate. "
            "Check its coding and the sample."
        )
    return values


def _read_treatment(
    treatment: Input, sample: UsedRows, layout: Layout, treated: Any
) -> tuple[FloatArray, str | None]:
    """The treatment on the sample, and the label of the value that counts as treated."""
    column = treatment.column(sample)
    levels = column.compact().levels if isinstance(column, Factor) else ()
    if layout.treatment == "binary" or (len(levels) == 2 and not all(map(is_number, levels))):
        if isinstance(column, np.ndarray) and treatment.label in treatment.scope.float32s:
            column = column.astype(np.float32)
        return binary_treatment(column, treatment.label, treated, layout.expects, sample.notes)
    if isinstance(column, Factor):
        column = as_numbers(column, treatment.label, "the treatment")
    values = np.array(column, dtype=float)
    if values.min() == values.max():
        refuse_constant(treatment.label, values[0], layout.expects)
    return values, None


def _draft_proxies(terms: Mapping[str, list[Term]], coder: Coder) -> dict[str, BlockDraft]:
    """A one-column block for each proxy."""
    drafts = {}
    for key, ((expression,),) in terms.items():
        recipes = [coder.proxy(expression)]
        levels = coder.scope.levels.get(expression)
        drafts[key] = BlockDraft(key, recipes, design_matrix(recipes, coder.values), levels=levels)
    return drafts


def _roles(
    tree: Formula, layout: Layout, further: Mapping[str, str]
) -> tuple[tuple[str, str], ...]:
    """The summary's (role, terms) for each part of the model."""
    roles = ["Outcome", "Treatment", *layout.labels(len(tree.parts) - 1)]
    texts = [label(node) for node in (tree.outcome, *tree.parts)]
    for name, text in further.items():
        roles.append(name.translate(_AS_WORDS).capitalize())
        texts.append(label(parse_terms(text)))
    return tuple(zip(roles, ["none" if text == "1" else text for text in texts], strict=True))


def _keep_columns(
    expressions: list[Expression],
    vectors: Mapping[Expression, FloatArray],
    drafts: Mapping[str, BlockDraft],
    sample: UsedRows,
    scope: Scope,
) -> dict[str, Column | tuple[str, int]]:
    """The data columns behind the model, copied only where no matrix or vector holds them."""
    kept: dict[str, Column | tuple[str, int]] = {}
    for key, draft in drafts.items():
        for j, recipe in enumerate(draft.recipes):
            if recipe.data_column is not None:
                kept.setdefault(recipe.data_column, (key, j))
    for expression in expressions:
        for name in scope.variables[expression]:
            if name in kept:
                continue
            column = sample.cut(sample.table.column(name))
            own = vectors.get(expression) if isinstance(expression.node, Name) else None
            if isinstance(column, Factor):
                kept[name] = column if column.ordered else column.compact()
            elif own is not None and np.array_equal(own, column):
                kept[name] = own
            else:
                kept[name] = _compact_copy(column)
    return kept


def _compact_copy(column: NDArray[Any]) -> NDArray[Any]:
    """Numbers as floats, or in two bytes if they are whole and small, as a factor's are."""
    with np.errstate(invalid="ignore", over="ignore"):
        small = column.astype(np.int16)
    return small if np.array_equal(small, column) else np.array(column, dtype=float)
