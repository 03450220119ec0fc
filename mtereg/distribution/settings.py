"""The options `types` and `bins`: from what the user asks for to what the data support."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.distribution.solvers.sieve import MIN_VALUES, PROXY_GRID
from mtereg.distribution.solvers.solution import Subgroup
from mtereg.errors import DataWarning, IdentificationError, MteregWarning, OptionError
from mtereg.options import check_flag, check_integer, check_number, check_numbers

Bins: TypeAlias = int | Mapping[str, int | ArrayLike] | None
_Request: TypeAlias = int | FloatArray | None

MAX_BINS = 20  # of one variable; the table grows with the product of the bins
MAX_TYPES = 10  # more cannot be told apart in practice
_OUTCOME_BINS = 4  # by default, the quartiles
_FEW_VALUES = 10  # by convention, a proxy with no more values is discrete
_LARGE_ARM = 750  # rows, from which the sieve takes the finer of these two grids
_OUTCOME_GRIDS = ((32, 2.4), (64, 3.0))  # its outcome bins, and the normal scores that they span
ARMS = ("controls", "treated")


@dataclass(frozen=True)
class Variable:
    """The outcome or a proxy: its name, any levels, and whether strata's effects were taken out."""

    name: str
    levels: tuple[str, ...] | None = None
    is_net: bool = False


def checked_types(types: object, dimensions: int) -> tuple[int, ...] | None:
    """The number of types in each dimension, or None for "auto" and "continuous"."""
    if isinstance(types, str) and types not in ("auto", "continuous"):
        raise OptionError(f'types must be "continuous", "auto" or a whole number, not {types!r}.')
    if dimensions == 1:
        if isinstance(types, tuple | list):
            raise OptionError(
                f"types={types!r} needs a proxy of each dimension on each side, as in "
                "y ~ d | x1 + x2 | z1 + z2. With one proxy on each side, give one number."
            )
        return None if isinstance(types, str) else (check_integer("types", types, 2, MAX_TYPES),)
    if isinstance(types, str) and types == "continuous":
        raise OptionError(
            "A continuous type in two dimensions is not supported: the grids that the data can "
            "fill overstate the spread of the effect, and no interval covers. Sum each side's "
            "proxies into one, which is only an approximation, and report bounds() beside it."
        )
    if not isinstance(types, tuple | list) or len(types) != 2:
        raise OptionError(
            f"Two proxies on each side need the number of types in each dimension, as in "
            f"types=(2, 2), not {types!r}. DTE(...).choose_types() gives evidence on each."
        )
    counts = tuple(check_integer("Each number in types", count, 2) for count in types)
    if math.prod(counts) > MAX_TYPES:
        raise OptionError(
            f"types={counts} makes {math.prod(counts)} types, and at most {MAX_TYPES} can be told "
            "apart. Use fewer in a dimension."
        )
    return counts


@dataclass(frozen=True, eq=False)
class BinPlan:
    """For the outcome and each proxy: a number of bins, cut points, or None for the default."""

    variables: tuple[Variable, ...]
    requests: tuple[_Request, ...]

    @classmethod
    def checked(cls, bins: Bins, variables: tuple[Variable, ...]) -> list["BinPlan"]:
        """A plan for each dimension, given the outcome and then each dimension's proxies."""
        names, size = [variable.name for variable in variables], len(variables)
        requests: list[_Request] = [None] * size
        if isinstance(bins, numbers.Integral):
            count = check_integer("bins", bins, 2, MAX_BINS)
            bins, requests = None, [count, *[count, None] * (size // 2)]
        if bins is not None and not isinstance(bins, Mapping):
            raise OptionError(
                "bins must be a whole number, or a dict from a variable to its number of bins or "
                f"its cut points, such as bins={{{names[0]!r}: [0, 2]}}, not {bins!r}."
            )
        positions = {"y": range(1), "x": range(1, size, 2), "z": range(2, size, 2)}
        positions |= {name: range(j, j + 1) for j, name in enumerate(names)}
        for key, value in (bins or {}).items():
            if key not in positions:
                raise OptionError(
                    f"bins has the key {key!r}. The keys are {', '.join(map(repr, names))}, or "
                    "'y', 'x' and 'z' for their places in the formula."
                )
            for j in positions[key]:
                if requests[j] is not None:
                    raise OptionError(f"bins gives {names[j]} twice. Keep one entry.")
                requests[j] = _request(f"bins[{key!r}]", value, variables[j])
        return [
            cls((variables[0], *variables[j : j + 2]), (requests[0], *requests[j : j + 2]))
            for j in range(1, size, 2)
        ]

    @property
    def implied_types(self) -> int | None:
        """The number of types that `bins` implies: the treatment-side proxy has a bin for each."""
        request = self.requests[2]
        return len(request) + 1 if isinstance(request, np.ndarray) else request

    def cuts(
        self, experiment: Experiment, types: int, total: int
    ) -> tuple[Cuts, list[MteregWarning]]:
        """Cut points for this many types, of a `total` over all dimensions, and any warnings."""
        if self.implied_types not in (None, types):
            raise OptionError(
                f"bins gives {self.variables[2].name} {self.implied_types} bins, but the "
                f"treatment-side proxy needs one for each of the {types} types. "
                "Change one option or leave one out."
            )
        notes: list[MteregWarning] = []
        proxy = experiment.outcome_proxy
        few = len(proxy.values) <= (_FEW_VALUES if self.variables[1].levels is None else MAX_BINS)
        cuts = Cuts(
            self._cut(0, experiment.outcome, max(_OUTCOME_BINS, total - 1), notes),
            self._cut(1, (proxy,), len(proxy.values) if few else types + 1, notes)[0],
            self._cut(2, experiment.treatment_proxy, types, notes),
        )
        self._require_bins(1, cuts.outcome_proxy, types, "")
        for arm, points in zip(ARMS, cuts.treatment_proxy, strict=True):
            self._require_bins(2, points, types, f" among the {arm}")
        return self._with_outcome_checked(cuts), notes

    def sieve_cuts(self, experiment: Experiment) -> tuple[Cuts, list[MteregWarning]]:
        """Cut points for a continuous type: even steps of the normal score, unless given."""
        if self.requests[0] is not None:
            raise OptionError(
                'With types="continuous" the effects rest on fine bins of the outcome, which bins= '
                'cannot set. It can set those of the proxies, as in bins={"x": 10}.'
            )
        notes: list[MteregWarning] = []
        proxies: list[FloatArray] = []
        for position, ecdfs in (1, (experiment.outcome_proxy,)), (2, experiment.treatment_proxy):
            if given := self.requests[position] is not None:
                found = self._cut(position, ecdfs, 0, notes)
                count = min(map(len, found)) + 1
            else:
                found = tuple(ecdf.normal_cuts(*PROXY_GRID) for ecdf in ecdfs)
                count = min(len(ecdf.values) for ecdf in ecdfs)
            if count < MIN_VALUES:
                raise IdentificationError(
                    f"A continuous type needs at least {MIN_VALUES} values of each proxy, but "
                    f"{self.variables[position].name} has {count}{' bins' * given}. Use "
                    f"{'more bins' if given else 'a finer proxy'} or finite types."
                )
            proxies += found
        grid = _OUTCOME_GRIDS[min(experiment.arm_sizes) >= _LARGE_ARM]
        outcome = tuple(ecdf.normal_cuts(*grid) for ecdf in experiment.outcome)
        return self._with_outcome_checked(Cuts(outcome, proxies[0], tuple(proxies[1:]))), notes

    def describe(self, cuts: Cuts, *others: tuple["BinPlan", Cuts]) -> str:
        """The summary's words for the numbers of bins, with those of any other dimension."""
        controls, treated = (len(points) + 1 for points in cuts.outcome)
        texts = [f"{self.variables[0].name}: {controls}"]
        if controls != treated:
            texts[0] += f" (controls) and {treated} (treated)"
        for plan, own in ((self, cuts), *others):
            texts.append(f"{plan.variables[1].name}: {len(own.outcome_proxy) + 1}")
            texts.append(f"{plan.variables[2].name}: {max(map(len, own.treatment_proxy)) + 1}")
        return "; ".join(texts)

    def _with_outcome_checked(self, cuts: Cuts) -> Cuts:
        """The same cuts, unless the outcome has one bin in both arms."""
        if not any(map(len, cuts.outcome)):
            raise IdentificationError(
                f"{self.variables[0].name} falls in a single bin in each arm, so it cannot "
                "separate the types. It must vary within an arm, and any cut points must lie "
                "inside its range."
            )
        return cuts

    def _cut(
        self, position: int, ecdfs: tuple[Ecdf, ...], default: int, notes: list[MteregWarning]
    ) -> tuple[FloatArray, ...]:
        """One variable's cut points in each of its samples. Any warning is added to `notes`."""
        variable, request = self.variables[position], self.requests[position]
        if isinstance(request, np.ndarray):
            cuts = tuple(ecdf.occupied(request) for ecdf in ecdfs)
            if not np.isin(request, np.concatenate(cuts)).all():
                text = f"Some of the bins given for {variable.name} are empty and were left out."
                notes.append(DataWarning(text, code="changed-bins"))
            return cuts
        count = request or default
        if variable.levels is not None and max(len(ecdf.values) for ecdf in ecdfs) > count:
            text = (
                f"{variable.name} has more levels than its {count} bins, so levels that are "
                "neighbours in its order were merged. If that order means nothing, merge similar "
                "levels yourself."
            )
            notes.append(DataWarning(text, code="changed-bins"))
        return tuple(ecdf.even_cuts(count) for ecdf in ecdfs)

    def _require_bins(self, position: int, cuts: FloatArray, types: int, where: str) -> None:
        """Refuse a proxy with fewer bins than there are types."""
        if len(cuts) + 1 >= types:
            return
        given = self.requests[position] is not None
        found = "occupied bin" if given else "distinct value"
        raise IdentificationError(
            f"{types} types need at least {types} values of each proxy, but "
            f"{self.variables[position].name} has {len(cuts) + 1} {found}{'s' * bool(len(cuts))}"
            f"{where}. Use {'other bins' if given else 'a finer proxy'} or fewer types."
        )


def _request(name: str, value: object, variable: Variable) -> _Request:
    """One entry of `bins`, checked."""
    if isinstance(value, numbers.Number):
        return check_integer(name, value, 2, MAX_BINS)
    if variable.levels is not None:
        raise OptionError(
            f"{name} gives cut points, but {variable.name} is a factor. "
            "Give a number of bins, or merge its levels in the data."
        )
    cuts = check_numbers(name, value)
    if (np.diff(cuts) <= 0).any() or len(cuts) >= MAX_BINS:
        raise OptionError(f"{name} must be at most {MAX_BINS - 1} increasing cut points.")
    return cuts


def checked_subgroup(treated: bool | None, x: object, variables: tuple[Variable, ...]) -> Subgroup:
    """The subgroup that `given` names."""
    if treated is None and x is None:
        raise OptionError("given() needs a condition, such as treated=True or x=(None, 0.5).")
    arm = None if treated is None else check_flag("treated", treated)
    if x is None:
        return Subgroup(arm)
    if len(variables) > 3 or variables[1].levels is not None:
        raise OptionError(
            "x= needs one numeric outcome-side proxy, not two or a factor. Leave it out."
        )
    if not isinstance(x, tuple | list) or len(x) != 2:
        raise OptionError(f"x must be (low, high), with None for an open end, not {x!r}.")
    low, high = (
        end if limit is None or limit == end else check_number("A limit of x", limit)
        for limit, end in zip(x, (-math.inf, math.inf), strict=True)
    )
    if low >= high or (math.isinf(low) and math.isinf(high)):
        raise OptionError(f"x must be (low, high) with a limit, and low below high, not {x!r}.")
    return Subgroup(arm, (low, high))


def bin_labels(variable: Variable, cuts: FloatArray, values: FloatArray) -> list[str]:
    """Each bin's name: its levels, its only value, or its interval."""
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    digits = next((d for d in range(4, 17) if len({f"{v:.{d}g}" for v in edges}) == len(edges)), 17)
    labels = []
    for number, inside in enumerate(np.split(values, np.searchsorted(values, cuts, "right"))):
        if variable.levels is not None:
            labels.append(", ".join(variable.levels[int(code)] for code in inside))
        elif len(inside) == 1:
            labels.append(f"{inside[0]:.{max(digits, 6)}g}")
        else:
            low, high = edges[number : number + 2]
            labels.append(f"({low:.{digits}g}, {high:.{digits}g}{')' if np.isinf(high) else ']'}")
    return labels
