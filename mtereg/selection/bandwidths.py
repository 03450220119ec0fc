"""The option `bandwidth`: one width, a width for each dose, or a rule that chooses them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError
from mtereg.numerics.quantiles import weighted_quantile
from mtereg.options import check_choice, check_number, check_numbers, refuse_unused
from mtereg.selection.settings import MIN_IN_WINDOW, TreatmentType, lacks_outcomes, snap_to
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import Solution
from mtereg.selection.solvers.windows import Windows

BandwidthOption: TypeAlias = (
    Literal["rule-of-thumb", "plug-in", "lee-liu"] | float | ArrayLike | Mapping[float, float]
)

_MASS_POINT = 0.2  # a dose with a larger share of the rows would distort the quartiles
_UNDERSMOOTHING = 0.8  # Lee and Liu's (2025) factor
# Their pilot counts the rows of one fold in five. They do not state their kernel's scale; their
# figures fit one with unit variance, whose half-width is the root of five bandwidths.
_PAPERS_PILOT = 5**0.2 * 5**0.5


class PlugIn(NamedTuple):
    """A rule that gives each dose a bandwidth of its own.

    Attributes:
        name: The option's value.
        words: The summary's words.
        limits: The least and the most that it may choose, in pilot bandwidths.
    """

    name: str
    words: str
    limits: tuple[float, float]

    def windows(self, sample: Sample, pilot: Windows, near: Solution, far: Solution) -> Windows:
        """Those of Lee and Liu (2025, sections 3.1 and 4), from fits at the pilot and at twice it.

        The bias constant B of each bound is the change between the two fits, over the change in
        h^2. Then h = 0.8 (V / (4 B^2 n))^(1/5) for the bound that needs the smaller one, with
        V = n h se^2 at the pilot.
        """
        widths, bounds = pilot.radii, slice(2 * len(pilot.doses))
        change = (far.values - near.values)[bounds].reshape(2, -1)
        variance = np.diag(near.covariance())[bounds].reshape(2, -1)
        ratio = 4 * (change / 3) ** 2 / np.where(variance > 0, variance, np.inf)
        factor = _UNDERSMOOTHING / np.maximum(ratio.max(axis=0), 1e-10) ** 0.2
        chosen = widths * np.clip(factor, *self.limits)
        sparse = lacks_outcomes(sample, replace(pilot, bandwidths=chosen))
        return replace(pilot, bandwidths=np.where(sparse, widths, chosen))


# Ours goes no further out than the bias was measured.
_PLUG_IN = PlugIn("plug-in", "undersmoothed plug-in", (1 / 3, 2.0))
_LEE_LIU = PlugIn("lee-liu", "Lee and Liu's plug-in", (0.0, np.inf))


@dataclass(frozen=True, eq=False)
class Bandwidth:
    """The half-width of the kernel along the dose; under a `plug_in` rule, that of its pilot.

    Attributes:
        widths: One for all doses, or one for each of `doses`. Others are interpolated.
    """

    widths: FloatArray
    doses: FloatArray | None = None
    plug_in: PlugIn | None = None

    @property
    def common(self) -> float | None:
        """The one width that all doses use, or None if each has its own."""
        return None if self.plug_in or self.doses is not None else float(self.widths[0])

    def at(self, doses: FloatArray) -> FloatArray:
        """The width at each dose."""
        return np.interp(doses, [0.0] if self.doses is None else self.doses, self.widths)


def widest_allowed(sample: Sample, kind: TreatmentType, given: object) -> float | None:
    """The width by which a default grid is judged; None for a discrete treatment."""
    if kind != "continuous":
        reason = f"to a {kind} treatment"
        if kind == "multivalued" and not sample.labels.shown:
            reason += ' (treatment_type="continuous" would smooth over its values)'
        refuse_unused(reason, bandwidth=given)
        return None
    if isinstance(given, str):
        check_choice("bandwidth", given, ("rule-of-thumb", _PLUG_IN.name, _LEE_LIU.name))
    elif given is not None:
        return float(_given_widths(given).max())
    return _widest(sample)


def read_bandwidth(
    sample: Sample, given: object, grid: ArrayLike | None, chosen: FloatArray, doses: FloatArray
) -> Bandwidth:
    """The bandwidth of a continuous treatment.

    `grid` is the user's option, `chosen` the doses that it led to, and `doses` the same with any
    that `sufficient` added.
    """
    if given is None or isinstance(given, str):
        if given == _LEE_LIU.name:
            return Bandwidth(np.array([_PAPERS_PILOT * _widest(sample)]), plug_in=_LEE_LIU)
        plug_in = _PLUG_IN if given == _PLUG_IN.name else None
        return Bandwidth(np.array([_rule_of_thumb(sample, doses)]), plug_in=plug_in)
    widths = _given_widths(given)
    if isinstance(given, Mapping | pd.Series):
        own = snap_to(check_numbers("The doses of bandwidth", list(given.keys())), chosen)
        if (lacking := np.setdiff1d(chosen, own)).size:
            raise OptionError(
                f"bandwidth= has no width for dose {sample.labels.listing(lacking)}. Label each "
                "width with its dose, and list those doses in grid=."
            )
    elif not pd.api.types.is_list_like(given):
        return Bandwidth(widths)
    else:
        listed = grid is not None and not isinstance(grid, numbers.Real)
        own = sample.labels.read("grid", grid) if listed else chosen
        if len(own) != len(widths):
            raise OptionError(
                f"bandwidth= lists {len(widths)} widths, and the grid has {len(own)} doses. Give "
                "one number, or one for each dose of grid=."
            )
    own, first = np.unique(own, return_index=True)
    return Bandwidth(widths[first], own)


def _given_widths(given: object) -> FloatArray:
    """The positive numbers of the option."""
    if not pd.api.types.is_list_like(given):
        return np.array([check_number("bandwidth", given, 0)])
    values = list(given.values()) if isinstance(given, Mapping) else given
    return check_numbers("bandwidth", values, 0)


def _widest(sample: Sample) -> float:
    """The rule-of-thumb bandwidth 1.05 sd(D) n^(-1/5)."""
    variance = sample.sampling.mean((sample.dose - sample.sampling.mean(sample.dose)) ** 2)
    return 1.05 * float(np.sqrt(variance * sample.nobs / (sample.nobs - 1))) * sample.nobs**-0.2


def _rule_of_thumb(sample: Sample, doses: FloatArray) -> float:
    """The robust bandwidth 1.05 min(sd, IQR / 1.349) n^(-1/5), given rows sorted by dose.

    The quartiles leave out a mass point, such as a control group. The bandwidth rises towards
    that of the sd as far as it must for every dose to have enough outcomes.
    """
    dose, weights = sample.dose, sample.weights
    masses = np.bincount(levels := np.append(0, np.cumsum(np.diff(dose) > 0)), weights)
    if masses.max() > _MASS_POINT * sample.nobs:
        weights = weights * (levels != masses.argmax())
    spread = float(np.ptp(weighted_quantile(dose, (0.25, 0.75), weights))) / 1.349
    narrow = 1.05 * spread * sample.nobs**-0.2 or np.inf
    observed, least = dose[sample.selected > 0], MIN_IN_WINDOW
    for point, middle in zip(doses, np.searchsorted(observed, doses), strict=True):
        distances = np.sort(np.abs(observed[max(middle - least, 0) : middle + least] - point))
        narrow = max(narrow, 1.05 * float(distances[:least].max()))
    return min(narrow, _widest(sample))
