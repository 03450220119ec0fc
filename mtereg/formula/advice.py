"""Advice that translates the spellings of Stata, fixest and lfe into our formulas."""

import re
from dataclasses import replace

from mtereg.formula.nodes import Call, Name, Number, String, Unary
from mtereg.formula.tokens import Token

LAGS = "Rows have no order here: make the column first, with groupby and shift."
FIXED_EFFECTS = (
    "Fixed effects go among the covariates as factor(g), or in absorb= where it is offered, and "
    "clusters in cluster=."
)
_STATA_OPTIONS = (
    " Stata's if goes in subset=, its weights in weights=, and vce(cluster g) in cluster=."
)

_TIME_SERIES_FUNCTIONS = frozenset(
    {"lag", "lead", "diff", "shift", "pct_change", "l", "L", "d", "D", "f", "F"}
    | {"cumsum", "rolling", "ffill", "bfill"}
)
_FUNCTIONS = {
    "ln": "Did you mean 'log'?",
    "ceil": "Did you mean 'ceiling'?",
    "int": "Write trunc(x).",
    "std": "Write scale(x) to standardise, or sd(x) for the standard deviation.",
    "mod": "Write I(a %% b).",
    "inlist": "Write I(x %in% c(1, 2)).",
    "inrange": "Write x.between(a, b).",
    "logit": "Write log(p / (1 - p)).",
    "offset": "Subtract it from the outcome: I(y - x).",
    **dict.fromkeys(("cond", "if_else", "fifelse"), "Write ifelse(test, yes, no)."),
    **dict.fromkeys(("missing", "mi"), "Write is.na(x)."),
    **dict.fromkeys(("s", "rcs"), "For a spline, write ns(x, df=4)."),
    **dict.fromkeys(("absorb", "fe", "cluster", "vce"), FIXED_EFFECTS),
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), "Fit each model apart, for mr.table."),
    **dict.fromkeys(
        ("sum", "rank", "ave", "groupby", "transform", "ntile"), "Make the column first."
    ),
}


def function_advice(call: Call) -> str | None:
    """What to write for a function that other packages have."""
    name = re.split(r"\.|::", call.function)[-1]
    if name in _TIME_SERIES_FUNCTIONS:
        return LAGS
    if name != "i" or not call.children:
        return _FUNCTIONS.get(name)
    call = replace(call, function=name)
    options = dict(call.keywords)
    named = [options.pop(key) for key in ("factor_var", "var") if key in options]
    group, *others = (*call.arguments, *named) or call.children
    dummies, base = f"factor({group})", options.get("ref")
    if others and not others[0].variables:
        base = others.pop(0)
    if others:
        slope = re.sub(r"^i\.(.+)", r"factor(\1)", str(others[0]))
        slope = slope if isinstance(others[0], Name | Call) else f"I({slope})"
        advice = f"fixest's {call} is written {dummies}:{slope}"
        rest = len(call.children) > 2
        return advice + (", here with every level: recode those to leave out." if rest else ".")
    if single := isinstance(base, Number | String | Unary):
        dummies = f"relevel({dummies}, ref={str(base).strip(chr(39))!r})"
    rest = bool(options.keys() - {"ref"}) or (base is not None and not single)
    return f"fixest's {call} is written {dummies}{', once the column is recoded' * rest}."


def operator_advice(prefix: str, column: str) -> str | None:
    """What to write for one of Stata's operators on a column, such as i.g or L2.x."""
    if re.fullmatch(r"(?:[ic]\.)?(?:[LFDS]\d*\.?)+", prefix, re.IGNORECASE):
        return LAGS
    if prefix == "c":
        written = column
    elif prefix in ("i", "ibn", "bn"):
        written = f"factor({column})"
    elif found := re.fullmatch(r"i?b(\d+)", prefix):
        written = f"relevel(factor({column}), ref='{found[1]}')"
    elif found := re.fullmatch(r"i(\d+)", prefix):
        written = f"I({column} == {found[1]})"
    else:
        return None
    return f"Stata's {prefix}.{column} is written {written}."


def first_stage_advice(text: str, tokens: list[Token]) -> tuple[Token, str] | None:
    """For a formula with a first stage inside it: its mark, and the same model in our order.

    That covers `y ~ x | fe | d ~ z`, `y ~ x | fe | (d ~ z) | cluster`, `y ~ x + [d ~ z]` and
    `y ~ x (d = z)`.
    """
    depth, tildes = 0, 0
    openers: list[int] = []
    bars = []
    sign = None
    for j, token in enumerate(tokens):
        mark = token.text if token.kind == "operator" else ""
        if mark in ("(", "[", "{"):
            openers.append(j)
        elif mark in (")", "]", "}") and openers:
            start = openers.pop()
            if sign is not None and len(openers) < depth:
                return _rewritten_formula(text, tokens, bars, start, sign, j)
        elif mark == "|" and not openers and sign is None:
            bars.append(j)
        elif mark == "~" and not tildes:
            tildes, bars = 1, [j]
        elif mark in ("~", "=") and sign is None and tildes and _is_iv_sign(tokens, j, openers):
            sign, depth = j, len(openers)
    if sign is None or depth:
        return None
    return _rewritten_formula(text, tokens, bars, bars[-1], sign, len(tokens) - 1)


def _is_iv_sign(tokens: list[Token], j: int, openers: list[int]) -> bool:
    """Whether a ~ or = stands between a treatment and its instruments, and not in a call."""
    if tokens[j + 1].kind not in ("name", "quoted") and tokens[j + 1].text != "(":
        return False
    if not openers:
        return tokens[j].text == "~"
    before, opener = tokens[openers[0] - 1 : openers[0] + 1]
    called = before.kind == "name" and before.span.stop == opener.span.start
    in_arguments = tokens[j].text == "=" and any(t.text == "," for t in tokens[openers[0] : j])
    follows_term = tokens[j - 1].kind != "operator" or tokens[j - 1].text == ")"
    return len(openers) == 1 and follows_term and not called and not in_arguments


def _rewritten_formula(
    text: str, tokens: list[Token], bars: list[int], start: int, sign: int, stop: int
) -> tuple[Token, str]:
    """The token to point at, and a message that gives the same model in our order.

    The arguments are positions of tokens: the tilde and bars before the first stage, its start, the
    ~ or = inside it, and its end.
    """

    def between(first: int, last: int) -> str:
        return _clean_terms(text[tokens[first].span.stop : tokens[last].span.start])

    mark = tokens[start if tokens[start].text in "([" else sign]
    lead = (
        "A formula has one ~, and no first stage inside it. Its parts are outcome ~ treatment | "
        "covariates | instruments"
    )
    treatment = between(start, sign)
    if re.fullmatch(r"[\w.]+(?:\s*[+|]\s*[\w.]+)+", treatment):
        return mark, f"{lead}, with a single treatment."
    parts = [between(a, b) for a, b in zip(bars, [*bars[1:], start], strict=True)]
    rest, *options = re.split(
        r",(?![^()]*\))|\bif\b|\[\w+\s*=", text[tokens[stop].span.stop :], maxsplit=1
    )
    after, _, last = rest.partition("|")
    instruments, *beyond = re.split(r"\|(?![^()]*\))", between(sign, stop), maxsplit=1)
    # Only lfe has clusters after the first stage, and its fixed effects always come before that.
    cluster = last.strip() if len(parts) > 2 else ""
    trailing = [*beyond, *([] if cluster else [last])]
    effects = [e.strip() for part in (*parts[1:], *trailing) for e in part.split("+")]
    effects = [effect for effect in effects if effect not in ("", "0", "1")]
    covariates = [parts[0], _clean_terms(after), *map(_fixed_effect, effects)]
    covariates = [term for term in covariates if term not in ("", "0", "1")]
    model = (
        f"{text[: tokens[bars[0]].span.start].strip()} ~ {treatment} | "
        f"{' + '.join(covariates) or 1} | {instruments.strip()}"
    )
    option = f", with cluster={cluster!r}" if cluster not in ("", "0") else ""
    advice = f"{lead}, so write {model}{option}.{_STATA_OPTIONS * len(options)}"
    if any(":" in effect for effect in effects):
        advice += " If lfe's g:x is a slope of the number x in each group, write factor(g):x."
    elif effects and all(re.fullmatch(r"[\w.^ ]+", effect) for effect in effects):
        absorbed = " + ".join(effects).replace("^", ":")
        advice += f" In mte, absorb={absorbed!r} can take the place of the dummies."
    return mark, advice


def _clean_terms(terms: str) -> str:
    """Terms without the signs around them, and with + for Stata's spaces."""
    terms = terms.strip(" +|\n")
    return " + ".join(terms.split()) if re.fullmatch(r"[\w. ]+", terms) else terms


def _fixed_effect(term: str) -> str:
    """One of fixest's or lfe's fixed effects as a term among the covariates."""
    if found := re.fullmatch(r"([^\[]+)\[(\[?)(.+?)\]\]?", term):  # fixest's varying slopes
        slopes = found[3].replace(",", " +")
        return f"{_fixed_effect(found[1])}{':' if found[2] else '/'}({slopes})"
    if len(names := [name.strip() for name in re.split("[:^]", term)]) > 1:
        return f"interaction({', '.join(names)})"
    return term if "(" in term else f"factor({term})"
