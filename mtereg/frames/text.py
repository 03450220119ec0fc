"""Text columns that are not what they seem: numbers, dates, or one level spelt two ways."""

import datetime
import re
import unicodedata
from collections import defaultdict
from typing import Any

from mtereg.arrays import FloatArray
from mtereg.errors import DataError, DataWarning
from mtereg.frames.columns import Factor, find_levels, is_number, is_time, python_value
from mtereg.words import count_rows, listing, quote

_YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
_MISSING_MARKS = frozenset(
    {".", "..", "...", "-", "--", "\u2013", "\u2014", "?", "n/a", "n.a.", "na", "nan", "null"}
    | {"<na>", "#n/a", "#null!", "#value!", "#div/0!", "missing"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
_UNIT = r"(?:[$€£¥₹%]|R\$|US\$|USD|EUR|GBP|CHF|kr\.?)?"
_NUMERAL = re.compile(
    rf"[(']?[-+\u2212]?\s*{_UNIT}\s*[-+\u2212]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?"
    rf"\s*{_UNIT}[-)]?"
)
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?(?:\d\d){1,2})(?:[ T]\d.*)?"
)
_ONE_NUMBER = re.compile(r"[^\d.,-]*(\d+(?:\.\d\d?)?)\D*")
_WORDS_SHOWN = 6  # entries that a suggested replacement spells out
_LEVELS_READ = 2_000  # about so many levels are matched against the patterns, to save time
# Rules of thumb on the number of levels.
_FEW_LEVELS = 20  # up to here, a column is plausibly categorical
_MANY_LEVELS = 100  # beyond this, text that gets dummies without factor() draws a warning
STATA_CURE = (
    "To use the codes behind a Stata file's labels, read it with convert_categoricals=False, and "
    "set any code that means missing to NaN."
)


def yes_no_codes(factor: Factor) -> list[float] | None:
    """One or zero for each level, if all levels are yes/no or true/false in any case."""
    words = [_folded(level) for level in factor.levels]
    return [_YES_NO[word] for word in words] if set(words) <= _YES_NO.keys() else None


def as_numbers(factor: Factor, name: str, purpose: str) -> FloatArray:
    """A factor as numbers, where its levels are numbers or yes/no; otherwise an error."""
    factor = factor.compact()
    if all(map(is_number, factor.levels)):
        return factor.lookup(factor.levels)
    if (values := yes_no_codes(factor)) is not None:
        return factor.lookup(values)
    _refuse_dates(factor, name, "")
    _refuse_numerals(factor, name, "")
    raise DataError(
        f"{name!r} holds text ({listing(map(repr, factor.levels), 4)}), but {purpose} needs "
        f"numbers. Recode it, or compare it with a level: I({as_in_formula(name)} == "
        f"{factor.levels[-1]!r}).{' ' + STATA_CURE if factor.origin == 'category' else ''}"
    )


def check_undeclared(factor: Factor, name: str, offer_dummies: bool = True) -> None:
    """Refuse to make dummies of a column that was not meant to be categorical."""
    if factor.origin == "declared":
        return
    few = len(factor.levels) <= _FEW_LEVELS
    if factor.origin == "category" and (few or not any(isinstance(v, str) for v in factor.levels)):
        return
    override = f" For a dummy for each value, write factor({as_in_formula(name)})."
    override = override if offer_dummies else ""
    _refuse_dates(factor, name, override)
    _refuse_numerals(factor, name, override)
    if not few and len(factor.levels) > len(factor) / 2:
        raise DataError(
            f"{name!r} is text with {len(factor.levels):,} different values in {len(factor):,} "
            f"rows ({listing(map(repr, factor.levels[:3]))}, ...), like an identifier. Leave it "
            f"out, or convert it if it stands for numbers.{override}"
        )


def level_notes(factor: Factor, name: str) -> list[DataWarning]:
    """Warnings about levels that are probably one level, or no level at all."""
    if set(map(type, factor.levels)) == {int}:
        return []
    spellings = defaultdict(list)
    for level in factor.levels:
        spellings[_folded(level).removesuffix(".0")].append(level)
    notes = []
    cure = ".astype('string').str.normalize('NFKC').str.split().str.join(' ').str.casefold()"
    if any(len(set(map(_folded, same))) > 1 for same in spellings.values() if len(same) > 1):
        cure += ".str.removesuffix('.0')"
    if alike := [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]:
        notes.append(
            DataWarning(
                f"Levels of {name!r} differ only by case, spaces or encoding, and count as "
                f"different: {listing(alike, 3)}. To merge them, use {cure} on the column.",
                code="similar-levels",
            )
        )
    if marks := [level for level in factor.levels if _folded(level) in _MISSING_MARKS]:
        notes.append(
            DataWarning(
                f"{name!r} has the level {listing(map(repr, marks))}, which is kept as a category. "
                f"If it means missing, read the file with na_values={marks!r}.",
                code="missing-as-level",
            )
        )
    return notes


def undeclared_notes(factor: Factor, name: str) -> list[DataWarning]:
    """A warning if a column that may stand for numbers is categorical without `factor()`."""
    if factor.origin == "category" and factor.partly_labelled:
        labels = listing((repr(level) for level in factor.levels if not is_number(level)), 3)
        text = (
            f"{name!r} has labels ({labels}) among its numbers, so it enters as categories, not as "
            f"a number. If that is intended, write factor({as_in_formula(name)}). {STATA_CURE}"
        )
        return [DataWarning(text, code="labelled-numbers")]
    numbers = len(factor.levels) > 2 and all(map(is_number, factor.levels))
    if factor.origin == "category" and factor.may_be_measured and numbers:
        text = (
            f"{name!r} holds numbers but is stored as categories, so each of its "
            f"{len(factor.levels):,} values is a category of its own. A Stata or SPSS variable "
            "arrives so if it has any value label, even for a missing code only. If that is "
            f"intended, write factor({as_in_formula(name)}). For a number, write "
            f"df[{name!r}] = pd.to_numeric(df[{name!r}].astype(object), errors='coerce')."
        )
        return [DataWarning(text, code="labelled-numbers")]
    if factor.origin != "text" or len(factor.levels) <= _MANY_LEVELS:
        return []
    return [
        DataWarning(
            f"{name!r} is text with {len(factor.levels):,} different values "
            f"({listing(map(repr, factor.levels[:3]))}, ...), and each gets a dummy. If that is "
            f"intended, write factor({as_in_formula(name)}); if they stand for numbers, convert "
            "them.",
            code="many-text-levels",
        )
    ]


def _folded(level: object) -> str:
    """A level's text without differences of case, spacing or encoding."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()


def as_in_formula(name: str) -> str:
    """A column's name, in backticks if a formula needs them."""
    return name if name.replace(".", "_").isidentifier() or name.endswith(")") else quote(name, "`")


def _some_levels(factor: Factor) -> tuple[Any, ...]:
    """Evenly spaced levels, enough to judge the column by."""
    return factor.levels[:: max(len(factor.levels) // _LEVELS_READ, 1)]


def _refuse_dates(factor: Factor, name: str, override: str) -> None:
    """Refuse a column whose levels are mostly dates or durations."""
    levels = _some_levels(factor)
    dates = [v for v in levels if is_time(v) or (isinstance(v, str) and _DATE.fullmatch(v.strip()))]
    if 2 * len(dates) <= len(levels):
        return
    column = f"df[{name!r}]"
    if hasattr(dates[0], "total_seconds"):
        kind, cure = "durations", f"pd.to_timedelta({column}) / pd.Timedelta(days=1)"
    elif all(isinstance(level, datetime.date) for level in levels):
        kind, cure = "dates", f"pd.to_datetime({column}).dt.year"
    else:
        kind, cure = "dates", f"pd.to_datetime({column}.astype('string'), format='mixed').dt.year"
    raise DataError(
        f"{name!r} holds {kind} (such as {dates[0]}), which have no natural unit. "
        f"Make a number of them first, for example {cure}.{override}"
    )


def _is_numeral(level: object) -> bool:
    """Whether a level is a number, or text such as "$1,200" or "(3.5)" that spells one."""
    return (
        is_number(level)
        or _NUMERAL.fullmatch(str(level).replace("\uff0e", ".").strip()) is not None
    )


def _refuse_numerals(factor: Factor, name: str, override: str) -> None:
    """Refuse a column that is mostly numbers stored as text, with the calls that convert it."""
    levels = _some_levels(factor)
    numerals = [str(level) for level in levels if _is_numeral(level)]
    words = [v for v in levels if not _is_numeral(v) and _folded(v) not in _MISSING_MARKS]
    repeats_header = [_folded(word) for word in words] == [_folded(name)]
    mostly = len(numerals) >= (1 if len(numerals) > _FEW_LEVELS else 4) * len(words)
    if not numerals or not (mostly or repeats_header):
        return
    others = [level for level in factor.levels if not _is_numeral(level)]
    labels = [v for v in others if _folded(v) not in _MISSING_MARKS and _folded(v) != _folded(name)]
    if labels and factor.partly_labelled:
        raise DataError(
            f"{name!r} has labels ({listing(map(repr, labels), 4)}) in place of some of its "
            f"numbers, in {_rows_at(factor, labels)}. {STATA_CURE} Or put the numbers back:\n\n"
            f"    {_replacement(factor, name, labels)}\n\n{override.strip()}".rstrip()
        )
    as_text = ".astype('string')" if factor.in_bytes else ".astype(str)"
    if any(map(is_number, levels)) and _has_decimal_comma(numerals):
        # The entries that are numbers already must not lose their points.
        as_text = ".map(lambda v: v if isinstance(v, str) else str(v).replace('.', ','))"
        numerals = [v for v in levels if isinstance(v, str) and _is_numeral(v)]
    steps, causes, examples = _cleaning_calls(numerals)
    if others:
        causes.append("entries that are not numbers")
    shown = listing(map(repr, [*others[:4], *examples[:3]] or numerals[:3]), 7)
    column = f"df[{name!r}]"
    plain = not (steps or factor.origin == "category" or factor.in_bytes)
    cleaned = column if plain else f"{column}{as_text}{steps}"
    calls = [f"{column} = pd.to_numeric({cleaned}, errors='coerce')"]
    cure = "Convert it (those entries become missing)" if others else "Convert it"
    advice = _comma_advice(numerals) + override
    if labels:
        cure = (
            f"Converting it as it is would lose {_rows_at(factor, labels)}, so first replace each "
            "such entry by its number, or by None if it means missing"
        )
        numbered = all(_ONE_NUMBER.fullmatch(str(v)) for v in labels)
        complete = numbered and len(labels) <= _WORDS_SHOWN
        calls = [_replacement(factor, name, labels), *(calls if complete else ())]
        advice += f" {STATA_CURE}" if factor.origin == "category" else ""
    lines = "\n    ".join(calls)
    raise DataError(
        f"{name!r} looks numeric but is stored as text"
        f"{' (' + ', '.join(causes) + ')' if causes else ''}: {shown}. {cure}:\n\n"
        f"    {lines}\n\n{advice.strip()}".rstrip()
    )


def _rows_at(factor: Factor, levels: list[Any]) -> str:
    return count_rows(int(factor.counts()[find_levels(factor.levels, levels)].sum()))


def _replacement(factor: Factor, name: str, words: list[Any]) -> str:
    """The call that gives top codes such as "60+" their numbers, with blanks for other words."""
    found = {word: _ONE_NUMBER.fullmatch(str(word)) for word in words[:_WORDS_SHOWN]}
    pairs = (f"{word!r}: {python_value(float(m[1])) if m else '...'}" for word, m in found.items())
    column = f"df[{name!r}]" + ".astype('string')" * factor.in_bytes
    return f"df[{name!r}] = {column}.astype(object).replace({{{', '.join(pairs)}}})"


def _has_decimal_comma(numerals: list[str]) -> bool:
    """Whether some numeral can only be read with a decimal comma."""
    pattern = r"\d\.\d{3},\d|(?<![\d,.])0,\d|\d{4},\d|,(?:\d{1,2}|\d{4,})(?![\d,.])|\d\.\d{3}\.\d"
    return any(re.search(pattern, numeral) for numeral in numerals)


def _comma_advice(numerals: list[str]) -> str:
    """A sentence for numerals whose commas may mark either thousands or decimals."""
    if _has_decimal_comma(numerals) or any("." in text or "$" in text for text in numerals):
        return ""
    if any("," in text for text in numerals) and not any(text.count(",") > 1 for text in numerals):
        return "If the commas are decimal commas, read the file with decimal=',' instead."
    return ""


def _cleaning_calls(numerals: list[str]) -> tuple[str, list[str], list[str]]:
    """The pandas calls that leave plain numbers, what they remove, and examples of it."""
    steps = ""
    causes: list[str] = []
    examples: list[str] = []

    def found(pattern: str, cause: str) -> bool:
        hits = [numeral for numeral in numerals if re.search(pattern, numeral)]
        if hits:
            causes.append(cause)
            examples.extend(hit for hit in hits[:2] if hit not in examples)
        return bool(hits)

    if found("[\uff10-\uff19]", "full-width digits"):
        steps += ".str.normalize('NFKC')"
    if found("\u2212", "typographic minus signs"):
        steps += ".str.replace('\u2212', '-')"
    if found(r"^\s*\(", "negative amounts in brackets"):
        steps += ".str.replace('(', '-')"
    if found(r"-\s*$", "trailing minus signs"):
        steps += r".str.replace(r'(.+)-\s*$', r'-\1', regex=True)"
    units = found(r"[$€£¥₹%]|[A-Z]{3}|kr", "currency or percent signs")
    spaces = found(r"[\s'\u2019]", "spaces or apostrophes")
    if units or spaces or "(" in "".join(numerals):
        exponents = any(re.search(r"\d[eE][-+]?\d", numeral) for numeral in numerals)
        steps += ".str.replace(r'[^-0-9.," + "eE" * exponents + "]', '', regex=True)"
    if _has_decimal_comma(numerals):
        points = any(re.search(r"\.(?!\d{3}(?!\d))", numeral) for numeral in numerals)
        if not points and found(r"\.", "thousands separators"):
            steps += ".str.replace('.', '')"
        if found(",", "decimal commas"):
            steps += ".str.replace(',', '.')"
    elif found(",", "thousands separators"):
        steps += ".str.replace(',', '')"
    return steps, causes, examples
