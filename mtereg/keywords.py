"""The options that every estimator takes, each with its type, default and help.

A new one is declared here, and used in `design.build_design` or `inference.Inference`.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from functools import wraps
from importlib import import_module
from typing import (
    Annotated,
    Any,
    Literal,
    ParamSpec,
    TypeAlias,
    TypedDict,
    TypeVar,
    cast,
    get_args,
)

from mtereg.errors import OptionError
from mtereg.progress import shown
from mtereg.words import suggestion

Vcov: TypeAlias = Literal["analytic", "jackknife", "bootstrap", "none"]
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# What Stata, R and other Python packages call our options
_OTHER_NAMES = {
    **dict.fromkeys(("vce", "se", "robust", "cov_type", "bootstrap", "boot"), "vcov"),
    **dict.fromkeys(("nboot", "n_boot", "bootreps", "B", "R"), "reps"),
    **dict.fromkeys(("fe", "fixef", "fixed_effects"), "absorb"),
    **dict.fromkeys(("pweight", "pw", "sample_weight"), "weights"),
    **dict.fromkeys(("fweight", "fweights", "fw", "frequency_weights"), "freq_weights"),
    **dict.fromkeys(("where", "query"), "subset"),
    **dict.fromkeys(("random_state", "rng"), "seed"),
    "na_action": "missing",
    **dict.fromkeys(("separate", "mlikelihood", "semiparametric"), "method"),
    **dict.fromkeys(("polynomial", "poly"), "degree"),
    "splines": "knots",
    "link": "propensity",
    "restricted": "common",
    "trimsupport": "trim",
    "ybwidth": "bandwidth",
}
_STEPS = {"__init__": "reading the data", "fit": "fitting"}  # as the line of progress has them
_ROBUST = ("robust", "hetero", "heteroskedastic", "white", "sandwich", "hc0", "hc1", "hc2", "hc3")
_CLUSTERED = ("cluster", "crv", "cr0", "cr1", "cr2", "cr3", "twoway", "~")


class DataOptions(TypedDict, total=False):
    """The options that a model takes, where it reads the data."""

    subset: Annotated[
        Any, None, 'The rows to use: a condition such as "age < 30", or true or false for each row.'
    ]
    weights: Annotated[Any, None, "Sampling weights, as a column name or an array."]
    freq_weights: Annotated[
        Any, None, "How many identical rows each row stands for, as a column name or an array."
    ]
    cluster: Annotated[
        Any,
        None,
        'A column or an array; "a + b" or a list for two-way clusters; "a:b" for combinations.',
    ]
    strata: Annotated[Any, None, "A survey's strata, within which the clusters or rows were drawn."]
    treated: Annotated[Any, None, "The value that counts as treated, where that is not plain."]
    missing: Annotated[
        Literal["drop", "raise"], "drop", '"drop" rows with missing values, or "raise" an error.'
    ]
    engine: Annotated[
        Literal["formulaic", "patsy"],
        "formulaic",
        '"formulaic" reads terms as R does; "patsy" as statsmodels does.',
    ]
    context: Annotated[
        Mapping[str, Any] | None, None, "Your own functions and constants for the formula."
    ]


class FitOptions(TypedDict, total=False):
    """The options that a model's `fit` takes."""

    vcov: Annotated[
        Vcov | None,
        None,
        '"analytic", "jackknife", "bootstrap" or "none". Every stage counts. The default is the '
        'jackknife with effectively fewer than 200 clusters, and otherwise "analytic".',
    ]
    reps: Annotated[int | None, None, "Bootstrap draws; by default 200."]
    n_jobs: Annotated[
        int | None, None, "Workers for draws, folds and starts, or -1 for all. No number changes."
    ]
    progress: Annotated[
        bool | None, None, "Whether to show progress; by default after two seconds at a terminal."
    ]
    level: Annotated[float, 0.95, "The confidence level."]
    seed: Annotated[int, 0, "Fixes draws, folds, starts and uniform bands."]


class Options(DataOptions, FitOptions, total=False):
    """All shared options, as an estimator's function takes them."""


def data_options(given: Mapping[str, Any]) -> DataOptions:
    """Every option of a model: as given, or at its default."""
    return cast(DataOptions, _with_defaults(DataOptions, given))


def fit_options(given: Mapping[str, Any]) -> FitOptions:
    """Every option of a fit: as given, or at its default."""
    return cast(FitOptions, _with_defaults(FitOptions, given))


def refuse_foreign_vcov(given: object) -> None:
    """Say what stands for other packages' names of robust and clustered errors."""
    word = str(next(iter(given), "") if isinstance(given, Mapping) else given).strip().lower()
    if word in _ROBUST:
        raise OptionError(
            f"vcov={given!r} is not needed: the default errors are robust to heteroskedasticity. "
            "Leave vcov= out."
        )
    if word.startswith(_CLUSTERED):
        raise OptionError(
            f'For clustered errors, leave out vcov={given!r} and name the column: cluster="school".'
        )


def fit_model(model: type, shared: Options, **arguments: Any) -> Any:
    """Build a model with the arguments that its constructor names, and fit it with the rest.

    This is the whole body of an estimator's function, which passes its `locals()`.
    """
    arguments |= shared
    named = arguments.keys() & inspect.signature(model).parameters
    return model(**{name: arguments.pop(name) for name in named}).fit(**arguments)


def with_shared_options(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Spell out a last parameter `**shared: Unpack[...]` in the signature and the help.

    Any other keyword is refused. An option that the docstring describes keeps those words. A long
    call shows its progress.
    """
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    declared = _declared(get_args(rest.annotation)[0])
    shared = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default, _) in declared.items()
    ]
    signature = signature.replace(parameters=[*own, *shared])

    label = _STEPS.get(function.__name__, function.__name__)

    @wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        for name in keywords.keys() - signature.parameters.keys():
            raise _unexpected_keyword(function.__qualname__, name, signature)
        with shown(label, cast(bool | None, keywords.get("progress"))):
            return function(*args, **keywords)

    vars(checked)["__signature__"] = signature
    if found := re.search(r"^( *)Args:\n(.+\n)+", text := function.__doc__ or "", re.MULTILINE):
        indent = found[1] + "    "
        lines = (
            textwrap.fill(
                f"{name}: {words}", 100, initial_indent=indent, subsequent_indent=indent + "    "
            )
            + "\n"
            for name, (_, _, words) in declared.items()
            if f"\n{indent}{name}:" not in text
        )
        checked.__doc__ = text[: found.end()] + "".join(lines) + text[found.end() :]
    return checked


def _declared(options: Any) -> dict[str, tuple[Any, ...]]:
    """The type, default and help of each option of a TypedDict."""
    return {name: get_args(hint) for name, hint in options.__annotations__.items()}


def _with_defaults(options: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Each option of a TypedDict, as given or at its default."""
    return {name: given.get(name, default) for name, (_, default, _) in _declared(options).items()}


def _unexpected_keyword(caller: str, name: str, signature: inspect.Signature) -> TypeError:
    """Python's own error, followed by where the keyword belongs or what it resembles."""
    api = import_module("mtereg.api")
    ours = _OTHER_NAMES.get(name, name)
    owners = [f for f in api.MODELS if ours in inspect.signature(api.load(f)).parameters]
    model, _, method = caller.partition(".")
    if ours != name and ours in signature.parameters:
        hint = f" See {ours}=."
    elif any(api.MODELS[function] == model for function in owners):
        place = f"{model}{'' if method == 'fit' else '.fit'}(...)"
        hint = f" Pass {'it' if ours == name else f'{ours}='} to {place}."
    elif ours != name:
        hint = ""
    elif owners:
        hint = f" It is an option of {', '.join(owners)}, and does not apply here."
    else:
        hint = suggestion(name, signature.parameters)
    caller = caller.removesuffix(".__init__")
    return TypeError(f"{caller}() got an unexpected keyword argument {name!r}.{hint}")
