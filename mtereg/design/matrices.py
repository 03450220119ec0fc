"""The matrices of all parts, with collinear columns dropped and the instruments checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.design.block import Block
from mtereg.design.coding import Coder, Recipe, SpannedTerms, compact_matrix, design_matrix
from mtereg.errors import DataError, DataWarning, IdentificationError, MteregWarning, emit
from mtereg.formula.terms import Term, term_label
from mtereg.numerics.absorbed import absorbed_columns
from mtereg.numerics.coded import CodedMatrix, Matrix
from mtereg.numerics.conditioning import condition
from mtereg.words import count_rows, listing

_EXOGENOUS = ("covariates", "common")
_MANY_COMMON_COLUMNS = 500  # a rule of thumb for when absorb= is worth suggesting
_REPEATED = "already among the covariates"
_ABSORBED = "absorbed by the fixed effects"
_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # in the name of a dummy


@dataclass
class BlockDraft:
    """A block while its columns are being chosen; `dropped` lists the others by reason."""

    key: str
    recipes: list[Recipe] = field(default_factory=list)
    values: Matrix = field(default_factory=lambda: np.empty((0, 0)))
    dropped: dict[str, list[str]] = field(default_factory=dict)
    levels: tuple[object, ...] | None = None

    def block(self) -> Block:
        """The finished Block."""
        behind = tuple(recipe.variables for recipe in self.recipes)
        variables = tuple(dict.fromkeys(name for names in behind for name in names))
        names = tuple(recipe.name for recipe in self.recipes)
        coded = tuple(j for j, recipe in enumerate(self.recipes) if recipe.coded)
        return Block(self.values, names, variables, behind, self.levels, coded)

    def drop(self, positions: Sequence[int], cause: str = "collinear with earlier columns") -> None:
        """Remove columns by moving the later ones left, without a second matrix."""
        for j in positions:
            column, recipe = self.values[:, j], self.recipes[j]
            reason = cause
            if len(recipe.pieces) > 1 and not column.any():
                reason = "an empty cell"
            elif np.ptp(column) <= 1e-12 * abs(column[0]):
                reason = "constant"
            self.dropped.setdefault(reason, []).append(recipe.name)
        kept = sorted(set(range(len(self.recipes))) - set(positions))
        if isinstance(self.values, CodedMatrix):
            self.values = self.values[:, kept]
        else:
            for target, source in enumerate(kept):
                if target != source:
                    self.values[:, target] = self.values[:, source]
            self.values = self.values[:, : len(kept)]
        self.recipes = [self.recipes[j] for j in kept]

    def drop_reasons(self) -> str:
        """The dropped columns with their reasons, for a message."""
        return "; ".join(
            f"{listing(names, 10)} ({reason})" for reason, names in self.dropped.items()
        )


def is_instrument(key: str) -> bool:
    """Whether a block's key is that of an instrument part."""
    return key.startswith("instruments")


def draft_blocks(
    terms: Mapping[str, list[Term]],
    coder: Coder,
    coded_from: int | None = None,
    absorbed: Sequence[IntArray] = (),
) -> dict[str, BlockDraft]:
    """Code, fill and check the parts. Instruments are taken given the covariates and `common`.

    An instrument with at least `coded_from` levels is held as codes, without dummies. `absorbed`
    has the codes of any fixed effects.
    """
    exogenous = [key for key in _EXOGENOUS if key in terms]
    shared: SpannedTerms = set()
    drafts = {key: _plan_columns(key, terms[key], coder, shared) for key in exogenous}
    for key in terms:
        spanned = set(shared if key in exogenous or is_instrument(key) else ())
        if key not in drafts:
            least = coded_from if is_instrument(key) and "first_stage" not in terms else None
            drafts[key] = _plan_columns(key, terms[key], coder, spanned, least)
        coder.note_booleans(terms[key], spanned)
    if (
        coded_from
        and "common" in drafts
        and (count := len(drafts["common"].recipes)) > _MANY_COMMON_COLUMNS
    ):
        text = f"common= has {count:,} columns, which is slow. For fixed effects absorb= is faster."
        emit([MteregWarning(text, code="many-common-columns")])
    for draft in drafts.values():
        draft.values = (design_matrix if absorbed else compact_matrix)(draft.recipes, coder.values)
    given = [drafts[key] for key in exogenous]
    instruments = [draft for key, draft in drafts.items() if is_instrument(key)]
    float32s = coder.scope.float32s
    _drop_collinear([], [*given, *instruments[:1]], float32s)
    for draft in instruments[1:]:
        _drop_collinear(given, [draft], float32s)
    _drop_absorbed([*given, *instruments], absorbed, float32s)
    for key, draft in drafts.items():
        if key not in exogenous and not is_instrument(key):
            _drop_collinear([], [draft], float32s)
            _drop_absorbed([draft], absorbed, float32s)
    for draft in instruments:
        _check_instruments(draft)
    for key, draft in drafts.items():
        if is_instrument(key):
            draft.dropped.pop(_REPEATED, None)  # as in R's ivreg, they may be listed again
        if draft.dropped:
            place = f"the {key}" if key == "covariates" or is_instrument(key) else f"{key}="
            coder.notes.append(
                DataWarning(
                    f"Dropped from {place}: {draft.drop_reasons()}.", code="dropped-columns"
                )
            )
    return drafts


def _plan_columns(
    key: str, terms: list[Term], coder: Coder, spanned: SpannedTerms, least: int | None = None
) -> BlockDraft:
    """A draft with the recipes of a part's terms, and no values yet."""
    draft = BlockDraft(key)
    for term in terms:
        before = len(spanned)
        codes = None if least is None else coder.codes(term, spanned, least)
        recipes = [codes] if codes else coder.recipes(term, spanned)
        draft.recipes += recipes
        if not recipes:
            reason = "constant" if len(spanned) > before else _REPEATED
            draft.dropped.setdefault(reason, []).append(term_label(term))
    return draft


def _drop_collinear(given: list[BlockDraft], drafts: list[BlockDraft], float32s: set[str]) -> None:
    """Drop from `drafts` each column that is collinear with `given` and the earlier columns."""
    if not any(draft.recipes for draft in drafts):
        return
    everything = [*given, *drafts]
    planned = sum(len(draft.recipes) for draft in everything)
    dependent = _collinear_columns(everything, float32s)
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


def _collinear_columns(drafts: list[BlockDraft], float32s: set[str]) -> list[int]:
    """Columns that those before them explain, exactly or up to single-precision rounding."""
    conditioning = condition([draft.values for draft in drafts])
    dependent = set(conditioning.dependent)
    if float32s and conditioning.mixed.size:
        rounding = [
            _float32_error(draft.values[:, j]) if recipe.data_column in float32s else 0.0
            for draft in drafts
            for j, recipe in enumerate(draft.recipes)
        ]
        # The transform scales each column's residual to unit variance.
        noise = np.linalg.norm(conditioning.transform.T * rounding, axis=1)
        dependent.update(j for j in conditioning.mixed.tolist() if noise[j] > 1)
    return sorted(dependent)


def _drop_absorbed(
    drafts: list[BlockDraft], absorbed: Sequence[IntArray], float32s: set[str]
) -> None:
    """Drop the terms that the fixed effects and the earlier columns explain.

    A covariate stays, as it can still shift the effect, and loses only its rounding error. So do
    the dummies of a factor that is absorbed in part, such as judges within courts: they show which
    of its levels can be compared.
    """
    places = [(draft, j) for draft in drafts for j in range(len(draft.recipes))]
    if not absorbed or not places:
        return
    columns, rounding = np.empty((len(places), len(absorbed[0]))), np.zeros(len(places))
    for k, (draft, j) in enumerate(places):
        column, recipe = draft.values[:, j], draft.recipes[j]
        # Arbitrary values for its levels are absorbed only if the whole factor is.
        columns[k] = np.sin(1 + column**2) if recipe.coded else column
        if not recipe.coded and not float32s.isdisjoint(recipe.variables):
            rounding[k] = _float32_error(column)
    found, errors = absorbed_columns(columns, absorbed, rounding)
    for k, error in errors.items():
        draft, j = places[k]
        np.asarray(draft.values)[:, j] -= error
    ends = np.cumsum([len(draft.recipes) for draft in drafts])
    for draft, own in zip(drafts, np.split(found, ends[:-1]), strict=True):
        terms = [_LEVEL.sub("", recipe.name) for recipe in draft.recipes]
        alive = {term for term, gone in zip(terms, own, strict=True) if not gone}
        if draft.key != "covariates":
            draft.drop([j for j, term in enumerate(terms) if term not in alive], _ABSORBED)


def _float32_error(column: FloatArray) -> float:
    """The size of the rounding error in a column that was stored in single precision."""
    if not (column % 1).any() and np.abs(column).max() <= 2**24:
        return 0.0
    return float(np.finfo(np.float32).eps * np.sqrt(np.mean(column**2)))


def _check_instruments(draft: BlockDraft) -> None:
    """Refuse an instrument part that has no column left."""
    if draft.recipes:
        return
    if _ABSORBED in draft.dropped:
        raise IdentificationError(
            "The instruments do not vary given the fixed effects and the covariates, which absorb "
            f"{listing(draft.dropped[_ABSORBED], 4)}, as when each judge has a court of their own. "
            "Absorb less, so that a fixed effect holds several."
        )
    place = "" if draft.key == "instruments" else f" in {draft.key}"
    cause = draft.drop_reasons().replace("earlier columns", "the covariates") or "the part is empty"
    raise IdentificationError(
        f"There is no excluded instrument{place}: {cause}. After the second bar, name a "
        "variable that moves the treatment, varies given the covariates and is not one of them."
    )
