"""Candidates for a missing term, spelt so that they can be pasted into the formula."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from mtereg.arrays import FloatArray, IntArray, RowIndex
from mtereg.design import Block
from mtereg.diagnostics.added_terms import AddedTerms
from mtereg.formula.nodes import Name
from mtereg.formula.source import Span

_CANDIDATES = 8  # columns whose squares and products a warning may name
_LEVEL = 0.05  # the conventional one; the misfit itself is already established


def best_product(
    blocks: Sequence[Block],
    rows: RowIndex,
    index: FloatArray,
    added: Callable[[dict[str, FloatArray]], AddedTerms],
    counts: IntArray | None = None,
) -> str | None:
    """The square or product of the blocks' columns that helps a regression most, if any helps.

    The columns tried are those that move most with the `index` on these rows, and `added` gives
    the regression with some candidates. Rows may have `counts`.
    """
    pieces = [
        _pieces(name, variables)
        for block in blocks
        for name, variables in zip(block.names, block.column_variables, strict=True)
    ]
    values = np.hstack([np.asarray(block.matrix[rows]) for block in blocks]).T
    own = None if counts is None else counts[rows]
    values -= np.average(values, 1, own, keepdims=True)
    values /= np.maximum(np.average(values**2, 1, own, keepdims=True) ** 0.5, 1e-300)
    index = index if own is None else index * own
    chosen = np.sort(np.argsort(-np.abs(values @ index))[:_CANDIDATES])
    pairs = {f"{j} {k}": (j, k) for j, k in combinations_with_replacement(chosen, 2)}
    regression = added({key: values[j] * values[k] for key, (j, k) in pairs.items()})
    best = max(pairs, key=lambda key: regression.partial_r2([key]), default=None)
    if best is None or not regression.test([best]).p_value < _LEVEL:
        return None
    return _product(*(pieces[j] for j in pairs[best]))


def _pieces(name: str, variables: Sequence[str]) -> list[tuple[str, bool]]:
    """The expressions in a column's term, and whether each is one number that has powers."""
    if name in variables:
        return [(str(Name(name, span=Span(0, 0))), True)]
    found = []
    for piece in re.split(r":(?![^(\[]*[)\]])", name):
        text = re.sub(r"\[[^'\"]*]$|\[T\..*$", "", piece)
        found.append((_pieces(text, variables)[0][0] if text in variables else text, text == piece))
    return found


def _product(first: list[tuple[str, bool]], second: list[tuple[str, bool]]) -> str:
    """The term for two columns' product, if any. A formula reads x:x as x, so it needs a power."""
    powers = Counter[str]()
    for text, number in (*first, *second):
        if text in powers and not number:
            return ""
        power = re.fullmatch(r"I\(([\w.]+|`[^`]*`) ?(?:\^|\*\*) ?(\d+)\)", text)
        powers[power[1] if power else text] += int(power[2]) if power else 1
    return ":".join(
        text if power == 1 else f"I({re.sub(r'^I(?=[(])', '', text)}^{power})"
        for text, power in powers.items()
    )
