"""What may not leave a secure room, and the list of what was held back."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.design.info import SampleInfo
from mtereg.errors import DataError, MteregWarning
from mtereg.report.numbers import format_label
from mtereg.report.saving import columns, wording
from mtereg.report.summary import Fact
from mtereg.words import listing

WITHHELD = "(withheld)"
_COUNT = re.compile(r"(?<![\w.,])(\d[\d,]*) (?:rows?|people|person|observations?|have)\b")
# The counts that we write beside a user's words, as in "court (1,250)" or "(125,000 rows, 60%)".
_OWN_COUNT = r"(?<![\w.])\d{1,3}(?:,\d{3})* rows|(?<=[\w)`] )\(\d{1,3}(?:,\d{3})*\)"
_NUMBER = re.compile(rf"{_OWN_COUNT}|(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?![\w%])")
_QUOTED = r"""\'[^\']*\'|"[^"]*\""""
_ANY_VALUE = re.compile(rf"{_QUOTED}|(?<![\w.])(?![01](?![\w.]))\.?\d")
_POSSIBLE_NAME = re.compile(rf"{_QUOTED}|(?<![\w.])\d{{3,}}(?![\w.])")
_COUNT_OR_NAME = re.compile(rf"(?P<count>{_OWN_COUNT})|{_POSSIBLE_NAME.pattern}")


class Screen:
    """Applies `min_count` to the pieces of one result, and lists what it withholds.

    A family shows it the design. The finished record then passes through `cleaned`.
    """

    def __init__(
        self, min_count: int, sample: SampleInfo, identifiers: Sequence[str] | None = None
    ) -> None:
        self.min_count, self._sample, self._identifiers = min_count, sample, identifiers
        self._withheld: dict[str, None] = {}
        self.to_check: list[str] = []
        self._terms: re.Pattern[str] | None = None
        self._labels: re.Pattern[str] | None = None
        self._formula = sample.formula
        # Other texts that the user typed, to which a family may add.
        self.typed = {sample.weights, sample.freq_weights, sample.cluster, sample.strata}
        self.typed.update(sample.absorbed)
        self.typed.update(terms for _, terms in sample.roles)
        # Values in the formula may name someone, until a design shows that they are common.
        self._counted = f"{sample.outcome} {sample.treatment}"
        self._rounded: dict[float, float] = {}
        self._rounded_words: dict[str, str] = {}
        self.has_small_base = self.has_columns = False
        ones = (sample.outcome_mean or 0) * sample.nobs  # if the outcome is binary
        self.has_rare_outcome = any(
            self.is_small(round(count)) and abs(count - round(count)) < 1e-6
            for count in (ones, sample.nobs - ones)
        )

    @property
    def withheld(self) -> list[str]:
        """What was withheld, in words that do not give it away."""
        return list(self._withheld)

    def withhold(self, what: str) -> None:
        """Add to that list."""
        self._withheld[what] = None

    def is_small(self, count: Any) -> Any:
        """Whether some people, but too few, are counted."""
        return (count > 0) & (count < self.min_count)

    def require(self, counts: Iterable[float], group: str, cure: str = "") -> None:
        """Refuse to save if a group on which all the estimates rest is too small."""
        if any(count < self.min_count for count in counts):
            raise DataError(
                f"{group} has fewer than min_count={self.min_count} rows, and every estimate "
                f"rests on it, so nothing was saved. {cure}".strip()
            )

    def read_outcome(self, design: Design) -> None:
        """Find whether the outcome's mean would tell of the few rows that differ from the rest."""
        seen = (design.sampling.weight_vector() > 0) & ~np.isnan(design.outcome)
        self.has_rare_outcome = columns.few_differ(design.outcome, [seen], self.min_count)

    def read_columns(self, design: Design) -> None:
        """Find the columns of a model with a binary treatment that single out a few people."""
        used = design.sampling.weight_vector() > 0
        arms = [used & (design.treatment == arm) for arm in (0, 1)]
        self.require((arm.sum() for arm in arms), "An arm of the treatment")
        self.read_outcome(design)
        hidden = set(design.info.few_cluster_columns)
        for block in (design.covariates, *design.instruments, *design.parts.values()):
            # An instrument may leave few in one arm, which is what a strong one does.
            groups, dense = [used] if block in design.instruments else arms, block.dense()
            for name, column in zip(dense.names, dense.values.T, strict=True):
                if columns.few_differ(column, groups, self.min_count):
                    hidden.add(name)
            if around := set(columns.beside_small_cells(dense, groups, self.min_count)):
                hidden, self.has_small_base = hidden | around, True
        self._hide(design, hidden)

    def _hide(self, design: Design, hidden: set[str]) -> None:
        """Withhold these columns and those of identifiers, and flag the names that stay."""
        pieces, self.has_columns = list(design.pieces()), True
        if naming := columns.identifying_variables(design, self._identifiers):
            self.withhold(
                f"The levels of {listing(sorted(naming), 20)} and their coefficients, as they may "
                "name someone. identifiers= chooses these variables."
            )
        hidden |= {piece.column for piece in pieces if naming.intersection(piece.variables)}
        # A term such as C(judge, Treatment("Smith")) quotes a value in the formula too.
        quoting = {p.label for p in pieces if p.column in hidden and _POSSIBLE_NAME.search(p.label)}
        harmless = {p.label for p in pieces if not _ANY_VALUE.search(p.label)}
        hidden |= {piece.column for piece in pieces if piece.label in quoting}
        self._terms = _any_of(hidden)
        self._counted += "".join(f" {p.label}" for p in pieces if p.column not in hidden)
        self._labels = _any_of((hidden | quoting) - harmless)
        if self._labels and self._labels.search(str(design.formula)):
            self._formula = str(design.formula)  # spelt as the columns are
        shown = (p for p in pieces if p.column not in hidden)
        valued = (p for p in shown if p.levels or _POSSIBLE_NAME.search(p.label))
        named = {name for piece in valued for name in piece.variables}
        if named:
            self.to_check.append(
                f"The file names levels or values of {listing(sorted(named), 20)}. If they name "
                "someone, list these variables in identifiers=."
            )

    def read_grid(self, grid: FloatArray, doses: FloatArray, words: Callable[[float], str]) -> None:
        """Have a grid rounded, as numbers and in `words`, if it holds someone's own dose.

        It keeps the most digits at which `min_count` rows share that dose. It always keeps enough
        for no point to move by over a hundredth of the grid's span.
        """
        own = [point for point in grid if self.is_small(np.count_nonzero(doses == point))]

        def are_shared(digits: int) -> bool:
            near = doses.round(digits)
            return all(np.count_nonzero(near == p.round(digits)) >= self.min_count for p in own)

        digits = -math.floor(math.log10(min(np.ptp(grid) / 50, np.diff(grid).min() / 2)))
        while own and are_shared(digits + 1):
            digits += 1
        if own and (np.abs(grid.round(digits) - grid) > 1e-9 * np.ptp(grid)).any():
            self._rounded = {point: round(point, digits) for point in grid.tolist()}
            self._rounded_words = {words(old): words(new) for old, new in self._rounded.items()}
            self.withhold(
                f"The doses' digits below {10.0**-digits:g}, as the grid holds someone's own dose. "
                "The bounds are those at the unrounded doses."
            )

    def cleaned(self, value: Any) -> Any:
        """Part of a record, with every text in it passed through `text`."""
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, Mapping):
            return {self.text(str(key)): self.cleaned(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self.cleaned, value))
        return self._rounded.get(value, value) if isinstance(value, float) else value

    def shown(self, index: pd.Index) -> BoolArray:
        """Which of some coefficients belong to no withheld column."""
        terms = self._terms
        kept = np.array([not (terms and terms.search(format_label(row))) for row in index], bool)
        if not kept.all():
            self.withhold("The names and coefficients of columns that could single someone out.")
        return kept

    def text(self, text: str) -> str:
        """A sentence or label without the names of small levels, or small counts of people."""

        def count(found: re.Match[str]) -> str:
            return found[0].replace(found[1], WITHHELD) if self._tells(found[1]) else found[0]

        def value(found: re.Match[str]) -> str:
            is_count = found["count"] and not is_formula
            return found[0] if is_count or found[0].strip("'\"") in counted else WITHHELD

        is_formula = text == self._sample.formula
        text = self._formula if is_formula else text
        cleaned = _COUNT.sub(count, self._labels.sub(WITHHELD, text) if self._labels else text)
        if any(map(self._tells, _COUNT.findall(text))):
            cleaned = re.sub(r"[\d.]+%", WITHHELD, cleaned)  # a share gives the count away
        if is_formula or text in self.typed:
            counted = {own.strip("'\"") for own in _POSSIBLE_NAME.findall(self._counted)}
            cleaned = _COUNT_OR_NAME.sub(value, cleaned)
        if cleaned != text:
            self.withhold("Small counts, and names or values that could single someone out.")
        if rounded := self._rounded_words:
            return _NUMBER.sub(lambda found: rounded.get(found[0], found[0]), cleaned)
        return cleaned

    def _tells(self, digits: str) -> bool:
        """Whether a count of rows is small, or leaves a small remainder of the sample."""
        count = int(digits.replace(",", ""))
        return bool(self.is_small(count) or self.is_small(self._sample.nobs - count))

    def count(self, count: int, what: str) -> int | None:
        """A number of people, or None if it is small."""
        if self.is_small(count):
            self.withhold(f"The number of {what}.")
            return None
        return count

    def subset(self, condition: str | None) -> str | None:
        """The condition that chose the rows, unless it quotes a value other than 0 and 1."""
        if condition is not None and _ANY_VALUE.search(condition):
            self.withhold("The condition in subset=, which names values.")
            return WITHHELD
        return condition

    def warning(self, note: MteregWarning) -> str:
        """A warning's text or, if that may quote the data, its fault in general words."""
        if note.code in wording.AGGREGATE_WARNINGS:
            return note.text
        self.withhold(f"The details of the warning [{note.code}], which may quote the data.")
        fault = wording.GENERAL_WARNINGS.get(note.code, "The manual explains this warning's code.")
        return f"{fault} The details were withheld."

    def facts(self, facts: Iterable[Fact], private: Iterable[str]) -> Iterator[Fact]:
        """The summary's lines. Those that may hold more than aggregates get general words."""
        for label, text in facts:
            small = any(map(self._tells, _COUNT.findall(text)))
            if label in wording.AGGREGATE_FACTS and label not in private and not small:
                yield label, text
            else:
                self.withhold(f'The summary\'s line "{label}", which may quote the data.')
                general = wording.GENERAL_FACTS.get(label)
                yield label, f"{general} (details withheld)" if general else WITHHELD

    def histograms(
        self, shares: FloatArray, scores: FloatArray, design: Design, part: float = 1
    ) -> FloatArray:
        """Histograms of the score by arm, with NaN in small bins.

        Beside those the empty bins are NaN too, or they would show where a lone row lies.
        For a latent group that is `part` of the sample, its expected rows must be enough too.
        """
        used = design.sampling.weight_vector() > 0
        arms = (scores[used & (design.treatment == arm)].clip(0, 1) for arm in (1, 0))
        counts = np.array([np.histogram(own, shares.shape[1], (0, 1))[0] for own in arms])
        if part < 1:
            counts = np.minimum(counts, shares * part * used.sum())
        small = counts < self.min_count
        for hidden, own in zip(small, counts, strict=True):
            if not (total := own[hidden].sum()):
                hidden[:] = False
                continue
            self.withhold(f"Bins of the scores' histogram with fewer than {self.min_count} rows.")
            if total < self.min_count:  # the shares sum to one, which would give it away
                hidden[np.where(hidden, np.inf, own).argmin()] = True
        return np.where(small, np.nan, shares)


@dataclass(frozen=True, eq=False)
class Extras:
    """What a family adds to the saved frames, once it has passed the screen.

    Attributes:
        estimator: The function's name.
        figure: The plain values that its main figure needs besides `curve()`.
        private: The summary's lines and the footer's rows that hold someone's own value.
        to_check: What the file holds that the person who checks the output should look at.
        has_quick_intervals: Whether the curve's intervals at further levels cost little.
    """

    estimator: str
    figure: dict[str, Any] = field(default_factory=dict)
    private: tuple[str, ...] = ()
    to_check: tuple[str, ...] = ()
    has_quick_intervals: bool = True


def coarse(low: float, high: float) -> list[float]:
    """A range of scores to two decimals, so that neither end is a person's own score."""
    return [round(low, 2), round(round(low, 2) + high - low, 2)]


def _any_of(names: Iterable[str]) -> re.Pattern[str] | None:
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"(?<![\w.])(?:{choices})(?!\w|\.\w)") if choices else None
