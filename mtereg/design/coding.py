"""Terms to design columns: which dummies a factor needs, and how each column is computed."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mtereg.arrays import FloatArray
from mtereg.design.evaluation.engines import load_engine
from mtereg.design.evaluation.evaluate import Rows, check_finite, evaluate
from mtereg.design.evaluation.scope import Scope
from mtereg.design.rows import UsedRows
from mtereg.errors import DataError, FormulaWarning, IdentificationError
from mtereg.formula.limits import MAX_CELLS, MAX_COLUMNS
from mtereg.formula.nodes import Call, Name, Node, is_condition, ungrouped
from mtereg.formula.terms import Expression, Term, term_label
from mtereg.frames.columns import Column, Factor, find_levels
from mtereg.frames.text import check_undeclared, level_notes, undeclared_notes
from mtereg.numerics.coded import MANY_DUMMIES, Matrix, coded_matrix
from mtereg.words import count_rows, listing

# None takes a vector, a number one column of a basis or one level's dummy, and an array gives
# each level a value.
Selector: TypeAlias = int | FloatArray | None
# The (numeric expressions, factors) whose interactions the columns so far span.
SpannedTerms: TypeAlias = set[tuple[frozenset[Expression], frozenset[Expression]]]


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to compute one design column: the product of a piece of each expression in its term.

    A `coded` column holds a factor's codes in place of its dummies.
    """

    name: str
    pieces: tuple[tuple[Expression, Selector], ...]
    variables: tuple[str, ...]
    coded: bool = False

    @property
    def data_column(self) -> str | None:
        """The data column, if this design column is nothing else."""
        (expression, selector), *others = self.pieces
        bare = not others and selector is None and isinstance(expression.node, Name)
        return self.variables[0] if bare else None

    def compute(self, values: "ExpressionValues", out: FloatArray) -> None:
        """Write the column into `out`."""
        out[:] = self.column(values)

    def column(self, values: "ExpressionValues") -> NDArray[Any]:
        """The column, as true and false if it is a dummy. It may be a view of the data."""
        pieces = []
        for expression, selector in self.pieces:
            value = values[expression]
            if not isinstance(value, Factor):
                pieces.append(value[:, selector] if isinstance(selector, int) else value)
            elif isinstance(selector, int):
                pieces.append(value.codes == selector)
            else:
                pieces.append(value.lookup(selector))
        if len(pieces) == 1 or all(piece.dtype == bool for piece in pieces):
            return reduce(np.logical_and, pieces)
        with np.errstate(over="ignore", invalid="ignore"):
            product = reduce(partial(np.multiply, dtype=float), pieces)
        check_finite(product, self.name)
        return product


class ExpressionValues:
    """Expressions on some rows, each computed once, with factors at the sample's levels."""

    def __init__(self, rows: Rows, scope: Scope) -> None:
        self.rows, self.scope = rows, scope
        self._known: dict[Expression, Column] = {}

    def __getitem__(self, expression: Expression) -> Column:
        if expression in self._known:
            return self._known[expression]
        value = evaluate(expression, self.rows, self.scope)
        if isinstance(value, Factor):
            value = self._at_levels(expression, value)
        elif isinstance(expression.node, Name):
            return value  # cheap to fetch again, and keeping it could double the memory
        else:
            check_finite(value, expression.label)
        self._known[expression] = value
        return value

    def _at_levels(self, expression: Expression, factor: Factor) -> Factor:
        """The factor coded by the estimation sample's levels, which the first call records."""
        if count := int((factor.codes < 0).sum()):
            raise DataError(
                f"{expression.label!r} is missing in {count_rows(count)}. Drop or recode them."
            )
        if expression in self.scope.levels:
            return match_levels(factor, self.scope.levels[expression], expression.label)
        factor = factor.compact()
        check_undeclared(factor, expression.label)
        self.scope.levels[expression] = factor.levels
        return factor


def match_levels(factor: Factor, levels: tuple[object, ...], name: str) -> Factor:
    """The factor coded by the sample's levels; a value that the sample lacks is an error."""
    if factor.levels == levels:
        return factor
    factor = factor.compact()
    found = find_levels(levels, factor.levels)
    if unseen := [level for level, j in zip(factor.levels, found, strict=True) if j < 0]:
        raise DataError(
            f"{name!r} has no level {listing(map(repr, unseen), 3)} in the estimation sample. "
            f"Use one of {listing(map(repr, levels), 12)}."
        )
    return Factor(np.array([*found, -1])[factor.codes], levels, factor.ordered, factor.origin)


def design_matrix(recipes: Sequence[Recipe], values: ExpressionValues) -> FloatArray:
    """The matrix of these columns, each written in place."""
    matrix = np.empty((values.rows.nobs, len(recipes)), order="F")
    for j, recipe in enumerate(recipes):
        recipe.compute(values, matrix[:, j])
    return matrix


def compact_matrix(recipes: Sequence[Recipe], values: ExpressionValues) -> Matrix:
    """The same matrix, with its dummies as codes if they are many."""
    found = coded_matrix(lambda j: recipes[j].column(values), len(recipes), values.rows.nobs, True)
    return design_matrix(recipes, values) if found is None else found


def check_size(term: str, width: int, nobs: int, cure: str, coded: int = 0) -> None:
    """Refuse a design that a term would make too large. `coded` columns take no memory."""
    if width > MAX_COLUMNS:
        size = f"{width:,} columns; the limit is {MAX_COLUMNS:,}"
    elif (cells := (width - coded) * nobs) > MAX_CELLS:
        size = f"{8 * cells / 1e9:,.0f} GB; the limit is {8 * MAX_CELLS / 1e9:,.0f} GB"
    else:
        return
    raise DataError(f"With {term!r}, the design would take {size}. {cure}")


class Coder:
    """Plans the columns of a design, counting them against the limits before any is made."""

    def __init__(self, sample: UsedRows, scope: Scope) -> None:
        self.sample, self.scope, self.notes = sample, scope, sample.notes
        self.values = ExpressionValues(sample.rows, scope)
        self.width = self._coded_width = 0
        self._noted: set[Expression] = set()

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """A context whose errors also name a number that value labels turned into dummies."""
        try:
            yield
        except (DataError, IdentificationError) as error:
            causes = [note.text for note in self.notes if note.code == "labelled-numbers"]
            error.args = (" ".join([str(error), *causes[:1]]),)
            raise

    def recipes(self, term: Term, spanned: SpannedTerms) -> list[Recipe]:
        """The columns that a term adds to those before it, which `spanned` records."""
        sizes = {expression: self._size(expression) for expression in term}
        factors = [expression for expression in term if expression in self.scope.levels]
        variables = tuple(dict.fromkeys(v for e in term for v in self.scope.variables[e]))
        for expression in factors:
            self._note_odd_levels(expression)
        recipes = []
        for coding in _codings(term, factors, spanned):
            used = [e for e in term if e in coding or e not in factors]
            self._add_to_width(term, math.prod(sizes[e] - (coding.get(e) is False) for e in used))
            choices = [list(self._columns_of(e, coding.get(e, True))) for e in reversed(used)]
            for choice in itertools.product(*choices):  # the first factor varies fastest, as in R
                suffixes, selectors = zip(*reversed(choice), strict=True)
                name = ":".join(e.label + s for e, s in zip(used, suffixes, strict=True))
                recipes.append(Recipe(name, tuple(zip(used, selectors, strict=True)), variables))
        return recipes

    def codes(self, term: Term, spanned: SpannedTerms, min_levels: int) -> Recipe | None:
        """One column of codes in place of the dummies of a factor with `min_levels` or more."""
        key = frozenset[Expression](), frozenset(term)
        if len(term) > 1 or key in spanned or self._size(term[0]) < min_levels:
            return None
        value = self.values[term[0]]
        if not isinstance(value, Factor) or value.contrast is not None:
            return None
        spanned.add(key)
        return replace(self.proxy(term[0]), coded=True)

    def proxy(self, expression: Expression) -> Recipe:
        """One column: numbers as they are, and a factor as its codes."""
        size = self._size(expression)
        selector = None
        if expression in self.scope.levels:
            selector = np.arange(size, dtype=float)
            self._note_odd_levels(expression)
        elif size > 1:
            message = f"A proxy is one column, but this gives {size}."
            raise expression.error(message)
        return Recipe(expression.label, ((expression, selector),), self.scope.variables[expression])

    def _size(self, expression: Expression) -> int:
        """The number of an expression's levels, or of its columns."""
        if self._is_numeric_column(expression):
            return 1
        value = self.values[expression]
        return len(value.levels) if isinstance(value, Factor) else math.prod(value.shape[1:])

    def note_booleans(self, terms: Sequence[Term], spanned: SpannedTerms) -> None:
        """Warn where R, for which true and false are a factor, would build a larger model."""
        for term in terms:
            factors = frozenset(e for e in term if e in self.scope.levels)
            for part in term if len(term) > 1 else ():
                rest = [e for e in term if e != part]
                held = (frozenset(rest) - factors, factors) in spanned
                if not held and part not in factors and self._is_boolean(part.node):
                    wrapped = isinstance(part.node, Call) and part.node.function == "I"
                    inner = part.node.children[0] if wrapped else part.node
                    text = (
                        f"In {term_label(term)}, {part.label} is one 0/1 column, so the rows where "
                        f"it is false get no coefficient on {term_label(tuple(rest))}. R gives "
                        f"them one: for its model write factor({inner}), and to confirm this one "
                        f"as.numeric({inner})."
                    )
                    self.notes.append(FormulaWarning(text, code="differs-from-r"))

    def _is_boolean(self, node: Node) -> bool:
        node, table = ungrouped(node), self.sample.table
        if isinstance(node, Name):
            return node.name in table and table.is_boolean(node.name)
        if isinstance(node, Call) and node.function == "I":
            return self._is_boolean(node.children[0])
        return is_condition(node)

    def _is_numeric_column(self, expression: Expression) -> bool:
        return isinstance(expression.node, Name) and self.sample.is_numeric(expression.node.name)

    def _add_to_width(self, term: Term, columns: int) -> None:
        """Count a term's columns against the limits on a design's size."""
        self.width += columns
        factors = (self.values[e] for e in term if e in self.scope.levels)
        is_plain = all(isinstance(f, Factor) and f.contrast is None for f in factors)
        if is_plain and columns >= MANY_DUMMIES and all(e in self.scope.levels for e in term):
            self._coded_width += columns
        cure = (
            "Use fewer terms or coarser categories. A number enters without factor(), an "
            "identifier may belong in cluster=, and fixed effects in absorb=."
        )
        check_size(term_label(term), self.width, self.sample.nobs, cure, self._coded_width)

    def _note_odd_levels(self, expression: Expression) -> None:
        """Warn, once for each factor, about levels that look like mistakes."""
        value = self.values[expression]
        if isinstance(value, Factor) and expression not in self._noted:
            self._noted.add(expression)
            self.notes += level_notes(value, listing(self.scope.variables[expression]))
            self.notes += undeclared_notes(value, expression.label)

    def _columns_of(self, expression: Expression, full: bool) -> Iterator[tuple[str, Selector]]:
        """The suffix and selector of each column of one expression."""
        value = None if self._is_numeric_column(expression) else self.values[expression]
        if not isinstance(value, Factor):
            if value is None or value.ndim == 1:
                yield "", None
            else:
                yield from ((f"[{j + 1}]", j) for j in range(value.shape[1]))
            return
        if full:
            yield from ((f"[{level}]", j) for j, level in enumerate(value.levels))
        elif value.contrast is None or len(value.levels) == 1:
            yield from ((f"[T.{level}]", j) for j, level in enumerate(value.levels) if j)
        else:
            try:
                matrix, suffixes = load_engine(self.scope.engine).code(value)
                if len(matrix) != len(value.levels):
                    raise ValueError(f"it needs a row for each of {len(value.levels)} levels")
            except Exception as error:
                message = f"This contrast cannot be used: {getattr(error, 'message', error)}"
                raise expression.error(message) from error
            yield from zip(suffixes, np.array(matrix.T, dtype=float), strict=True)


def _codings(
    term: Term, factors: list[Expression], spanned: SpannedTerms
) -> list[dict[Expression, bool]]:
    """Sets of factors, each with all its dummies (True) or contrasts, that span what is new.

    An interaction spans the products of the contrasts of every subset of its factors. The
    subsets not yet spanned are kept, and a pair that differs by one factor merges into one with
    that factor's full set of dummies. This is the rule of patsy and formulaic.
    """
    numeric = frozenset(term) - frozenset(factors)
    pieces: dict[frozenset[tuple[Expression, bool]], None] = {}
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            key = (numeric, frozenset(subset))
            if key not in spanned and (numeric or subset):
                spanned.add(key)
                pieces[frozenset((factor, False) for factor in subset)] = None
    for factor in factors:
        for piece in list(pieces):
            rest = piece - {(factor, False)}
            if rest != piece and rest in pieces:
                del pieces[piece], pieces[rest]
                pieces[rest | {(factor, True)}] = None
    return sorted(map(dict, pieces), key=len)
