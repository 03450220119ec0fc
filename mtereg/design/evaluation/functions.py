"""The functions that formulas know under both engines, mostly by their names in R."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.design.evaluation.operators import compare, level_position, logical, member, truth
from mtereg.frames.columns import Factor, plain, positions, read_column, to_factor, too_long

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    "Inf": np.inf,
    "pi": np.pi,
}
# A column inside one of these may be missing without costing its row.
MISSING_GUARDS = frozenset({"is.na", "np.isnan", "pd.isna", "pd.notna", "isna", "notna", "fillna"})

_SAME_IN_NUMPY = (
    *("exp", "expm1", "log10", "log1p", "log2", "sqrt", "sign", "floor", "trunc"),
    *("sin", "cos", "tan", "tanh"),
)


def factor(x: Any, contrast: Any = None, levels: Any = None, contrasts: Any = None) -> Factor:
    """Mark a column as categorical; `levels` sets their order and so the base level."""
    if not isinstance(x, Factor):
        if not isinstance(x, np.ndarray) or x.ndim != 1:
            raise ValueError("its first argument must be one column")
        if np.isinf(x).any():
            raise ValueError("some values are infinite")
        if too_long(x):
            raise ValueError("the codes have over 15 digits; convert the column with .astype(str)")
    result = to_factor(x).compact()
    if isinstance(contrast, list) and not any(isinstance(row, list) for row in contrast):
        contrast, levels = None, contrast  # R's second argument
    if levels is not None:
        order = [j for j in dict.fromkeys(positions(result.levels, levels)) if j >= 0]
        if left_out := set(range(len(result.levels))) - set(order):
            raise ValueError(f"levels= leaves out {result.levels[min(left_out)]!r}")
        result = result.select(order)
    return replace(result, origin="declared", contrast=contrasts if contrast is None else contrast)


def ordered(x: Any, levels: Any = None) -> Factor:
    return replace(factor(x, levels=levels), ordered=True)


def relevel(x: Any, ref: Any) -> Factor:
    """The factor with `ref` as its base level."""
    result = factor(x)
    base = level_position(result, ref)
    return result.select([base, *(j for j in range(len(result.levels)) if j != base)])


def interaction(*columns: Any) -> Factor:
    """One level for each combination of values that occurs."""
    first, *others = map(factor, columns)
    for other in others:
        size = len(other.levels)
        known = (first.codes >= 0) & (other.codes >= 0)
        pairs = to_factor(np.where(known, first.codes * size + other.codes, np.nan))
        levels = (f"{first.levels[j // size]}.{other.levels[j % size]}" for j in pairs.levels)
        first = replace(pairs, levels=tuple(levels))
    if len(set(first.levels)) < len(first.levels):
        raise ValueError("two combinations get the same label; write a:b instead")
    return first


def cut(x: FloatArray, breaks: Any, right: bool = True, include_lowest: bool = False) -> Factor:
    """The interval between `breaks` that each value falls in."""
    if not isinstance(breaks, list) or len(breaks) < 2:
        raise ValueError("give the breaks in full, such as c(-Inf, 12, 16, Inf)")
    codes = pd.cut(x, sorted(breaks), right=bool(right), labels=False)
    edges = sorted(breaks)
    if include_lowest:
        codes = np.where(x == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    if (np.isnan(codes) & ~np.isnan(x)).any():
        raise ValueError("some values lie outside the breaks; start with -Inf and end with Inf")
    form = "({:.10g}, {:.10g}]" if right else "[{:.10g}, {:.10g})"
    levels = tuple(map(form.format, edges, edges[1:]))
    return Factor(np.nan_to_num(codes, nan=-1).astype(int), levels, True, "declared")


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """`yes` where the test holds and `no` elsewhere."""
    test = truth(test)
    if not any(isinstance(value, str | Factor) for value in (yes, no)):
        return np.where(np.isnan(test), np.nan, np.where(test == 1, yes, no)).astype(float)
    yes, no = (v.labels() if isinstance(v, Factor) else np.array(v, object) for v in (yes, no))
    chosen = np.where(np.isnan(test), np.array(None), np.where(test == 1, yes, no))
    return read_column(chosen, "ifelse")


def is_na(x: Any) -> FloatArray:
    return (x.codes < 0 if isinstance(x, Factor) else np.isnan(x)).astype(float)


def as_numeric(x: Any) -> Any:
    """Numbers as they are; text is read as numbers, where R would give a factor's codes."""
    if not isinstance(x, Factor):
        return x
    x = x.compact()
    try:
        return x.lookup([float(level) for level in x.levels])
    except (TypeError, ValueError):
        raise ValueError("some values are not numbers; convert them with pd.to_numeric") from None


def astype(x: Any, kind: Any) -> Any:
    """pandas' `astype`, for the types that make sense in a formula."""
    if kind in ("str", "category", "object"):
        return factor(x)
    casts: dict[str, Callable[[Any], Any]] = {"int": np.trunc, "float": np.positive, "bool": truth}
    if not isinstance(kind, str) or kind.rstrip("0123456789") not in casts:
        raise ValueError("the type must be int, float, bool, str or 'category'")
    return casts[kind.rstrip("0123456789")](as_numeric(x))


def concatenate(*values: Any) -> list[Any]:
    if any(isinstance(value, np.ndarray | Factor) for value in values):
        raise ValueError("a list holds constants, not columns; put quotes around text")
    return [plain(v) for value in values for v in (value if isinstance(value, list) else [value])]


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _unary(function: np.ufunc) -> Callable[[Any], Any]:
    """The function without NumPy's second argument, which is a place to write the result."""
    return lambda x: function(x)


def _summary(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    return lambda x, na_rm=True: function(x, **settings)


# These take text and factors as they are.
GENERAL: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "c": concatenate,
    **dict.fromkeys(("factor", "as.factor", "C"), factor),
    **dict.fromkeys(("ordered", "as.ordered"), ordered),
    "relevel": relevel,
    "interaction": interaction,
    **dict.fromkeys(("ifelse", "np.where"), ifelse),
    **dict.fromkeys(("is.na", "np.isnan", "pd.isna", ".isna"), is_na),
    **dict.fromkeys(("pd.notna", ".notna"), lambda x: 1 - is_na(x)),
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    ".astype": astype,
    ".fillna": lambda x, value: ifelse(is_na(x), value, x),
    **dict.fromkeys((".isin", "np.isin"), member),
}
# These need numbers.
NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _SAME_IN_NUMPY},
    "log": _log,
    "asinh": _unary(np.arcsinh),
    "ceiling": _unary(np.ceil),
    "pmin": lambda *columns: functools.reduce(np.minimum, columns),
    "pmax": lambda *columns: functools.reduce(np.maximum, columns),
    "cut": cut,
    **dict.fromkeys(("abs", ".abs"), _unary(np.abs)),
    **dict.fromkeys(("round", ".round"), lambda x, digits=0: np.round(x, digits)),
    ".clip": lambda x, lower=None, upper=None: np.clip(x, lower, upper),
    ".between": lambda x, a, b: logical("&", compare(">=", x, a), compare("<=", x, b)),
}
# These reduce the sample to constants, which then stay fixed.
SUMMARIES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mean", ".mean"), _summary(np.nanmean)),
    **dict.fromkeys(("median", ".median"), _summary(np.nanmedian)),
    **dict.fromkeys(("min", ".min"), _summary(np.nanmin)),
    **dict.fromkeys(("max", ".max"), _summary(np.nanmax)),
    **dict.fromkeys(("sd", ".std"), _summary(np.nanstd, ddof=1)),
    **dict.fromkeys(
        ("quantile", ".quantile"), lambda x, probs, na_rm=True: np.nanquantile(x, probs)
    ),
}
