"""The matrices of all parts, without collinear columns and with their instruments checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.design.block import Block
from mtereg.design.coding import Coder, Recipe, Spanned, fill
from mtereg.errors import DataError, DataWarning, IdentificationError, MteregWarning, emit
from mtereg.formula.terms import Term, term_label
from mtereg.numerics.linalg import condition
from mtereg.words import count_rows, listing

_EXOGENOUS = ("covariates", "common")
_SLOW = 500  # columns
_REPEATED = "already among the covariates"


@dataclass
class Draft:
    """A part's columns while they are being chosen; `lost` lists those left out, by reason."""

    key: str
    recipes: list[Recipe] = field(default_factory=list)
    values: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    lost: dict[str, list[str]] = field(default_factory=dict)
    levels: tuple[object, ...] | None = None

    def block(self) -> Block:
        behind = tuple(recipe.variables for recipe in self.recipes)
        variables = tuple(dict.fromkeys(name for names in behind for name in names))
        names = tuple(recipe.name for recipe in self.recipes)
        coded = tuple(j for j, recipe in enumerate(self.recipes) if recipe.coded)
        return Block(self.values, names, variables, behind, self.levels, coded)

    def drop(self, positions: Sequence[int]) -> None:
        """Remove columns by moving the later ones left, without a second matrix."""
        for j in positions:
            column, recipe = self.values[:, j], self.recipes[j]
            reason = "collinear with earlier columns"
            if len(recipe.pieces) > 1 and not column.any():
                reason = "an empty cell"
            elif np.ptp(column) <= 1e-12 * abs(column[0]):
                reason = "constant"
            self.lost.setdefault(reason, []).append(recipe.name)
        kept = sorted(set(range(len(self.recipes))) - set(positions))
        for target, source in enumerate(kept):
            if target != source:
                self.values[:, target] = self.values[:, source]
        self.values = self.values[:, : len(kept)]
        self.recipes = [self.recipes[j] for j in kept]

    def losses(self) -> str:
        return "; ".join(f"{listing(names, 10)} ({reason})" for reason, names in self.lost.items())


def is_instrument(key: str) -> bool:
    return key.startswith("instruments")


def draft_parts(
    terms: Mapping[str, list[Term]], coder: Coder, coded_from: int | None = None
) -> dict[str, Draft]:
    """Code, fill and check the parts. Instruments are taken given the covariates and `common`.

    `coded_from` is for an estimator that can absorb: the levels from which an instrument is codes.
    """
    exogenous = [key for key in _EXOGENOUS if key in terms]
    shared: Spanned = set()
    drafts = {key: _plan(key, terms[key], coder, shared) for key in exogenous}
    for key in terms:
        spanned = set(shared if key in exogenous or is_instrument(key) else ())
        if key not in drafts:
            least = coded_from if is_instrument(key) and "first_stage" not in terms else None
            drafts[key] = _plan(key, terms[key], coder, spanned, least)
        coder.note_booleans(terms[key], spanned)
    if coded_from and "common" in drafts and (count := len(drafts["common"].recipes)) > _SLOW:
        text = f"common= has {count:,} columns, which is slow. For fixed effects absorb= is faster."
        emit([MteregWarning(text)])
    for draft in drafts.values():
        draft.values = fill(draft.recipes, coder.values)
    given = [drafts[key] for key in exogenous]
    instruments = [draft for key, draft in drafts.items() if is_instrument(key)]
    singles = coder.scope.singles
    _drop_collinear([], [*given, *instruments[:1]], singles)
    for draft in instruments[1:]:
        _drop_collinear(given, [draft], singles)
    for key, draft in drafts.items():
        if key not in exogenous and not is_instrument(key):
            _drop_collinear([], [draft], singles)
    for draft in instruments:
        _check_instruments(draft)
    for key, draft in drafts.items():
        if is_instrument(key):
            draft.lost.pop(_REPEATED, None)  # as in R's ivreg, they may be listed again
        if draft.lost:
            place = f"the {key}" if key == "covariates" or is_instrument(key) else f"{key}="
            coder.notes.append(DataWarning(f"Dropped from {place}: {draft.losses()}."))
    return drafts


def _plan(
    key: str, terms: list[Term], coder: Coder, spanned: Spanned, least: int | None = None
) -> Draft:
    draft = Draft(key)
    for term in terms:
        before = len(spanned)
        codes = None if least is None else coder.codes(term, spanned, least)
        recipes = [codes] if codes else coder.recipes(term, spanned)
        draft.recipes += recipes
        if not recipes:
            reason = "constant" if len(spanned) > before else _REPEATED
            draft.lost.setdefault(reason, []).append(term_label(term))
    return draft


def _drop_collinear(given: list[Draft], drafts: list[Draft], singles: set[str]) -> None:
    if not any(draft.recipes for draft in drafts):
        return
    everything = [*given, *drafts]
    planned = sum(len(draft.recipes) for draft in everything)
    dependent = _dependent(everything, singles)
    nobs = len(drafts[0].values)
    if planned - len(dependent) + 1 >= nobs:
        raise DataError(
            f"The sample has {count_rows(nobs)}, too few for an intercept and {planned:,} "
            "design columns. Use fewer terms, and check for rows lost to missing values."
        )
    start = sum(len(draft.recipes) for draft in given)
    for draft in drafts:
        stop = start + len(draft.recipes)
        draft.drop([j - start for j in dependent if start <= j < stop])
        start = stop


def _dependent(drafts: list[Draft], singles: set[str]) -> list[int]:
    """Columns that those before them explain, exactly or up to single-precision rounding."""
    conditioning = condition([draft.values for draft in drafts])
    dependent = set(conditioning.dependent)
    if singles and conditioning.mixed.size:
        rounding = [
            _rounding(draft.values[:, j]) if recipe.plain in singles else 0.0
            for draft in drafts
            for j, recipe in enumerate(draft.recipes)
        ]
        # The transform scales each column's residual to unit variance.
        noise = np.linalg.norm(conditioning.transform.T * rounding, axis=1)
        dependent.update(j for j in conditioning.mixed.tolist() if noise[j] > 1)
    return sorted(dependent)


def _rounding(column: FloatArray) -> float:
    """The size of the rounding error in a column that was stored in single precision."""
    if not (column % 1).any() and np.abs(column).max() <= 2**24:
        return 0.0
    return float(np.finfo(np.float32).eps * np.sqrt(np.mean(column**2)))


def _check_instruments(draft: Draft) -> None:
    if draft.recipes:
        return
    place = "" if draft.key == "instruments" else f" in {draft.key}"
    cause = draft.losses().replace("earlier columns", "the covariates") or "the part is empty"
    raise IdentificationError(
        f"There is no excluded instrument{place}: {cause}. After the second bar, name a "
        "variable that moves the treatment, varies given the covariates and is not one of them."
    )
