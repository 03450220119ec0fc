"""Wald tests on a fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError
from mtereg.inference.tests import WaldTest
from mtereg.marginal.fit import Fit
from mtereg.options import check_choice, check_number, check_numbers
from mtereg.words import listing

Restriction: TypeAlias = str | Mapping[str, float]


def heterogeneity_tests(fit: Fit) -> list[WaldTest]:
    """That the MTE does not depend on the covariates, and that it does not depend on u."""
    readout, parameters = fit.readout, fit.parameters
    contrasts = {
        "No observed heterogeneity": readout.effect[:, 1:].reshape(-1, readout.effect.shape[-1]),
        "No essential heterogeneity": readout.flat,
    }
    tests = []
    for hypothesis, matrix in contrasts.items():
        matrix = matrix[matrix.any(axis=1)]
        if len(matrix):
            # Orthonormal rows say the same, and keep the covariance well conditioned.
            rows = linalg.qr(matrix.T, mode="economic")[0].T
            estimates = parameters.linear(rows, pd.RangeIndex(len(rows)))
            test = estimates.without(readout.unknown(rows)).wald(hypothesis)
            varies = "observed" in hypothesis or fit.estimator.settings.interact
            tests.append(_unless_thin(test, fit.thin_covariates * varies))
    return tests


def wald_test(
    fit: Fit, restrictions: Restriction | Sequence[Restriction], value: ArrayLike
) -> WaldTest:
    """Test that linear combinations of named coefficients and effects equal `value`."""
    several = isinstance(restrictions, Iterable) and not isinstance(restrictions, str | Mapping)
    listed: list[Any] = list(restrictions) if several else [restrictions]
    if not listed or not all(isinstance(item, str | Mapping) and item for item in listed):
        raise OptionError(
            'Give a name such as "p^2", a combination such as {"ATT": 1, "ATE": -1}, or a list of '
            "those."
        )
    combinations = [{item: 1.0} if isinstance(item, str) else item for item in listed]
    null = check_numbers("value", value)
    if len(null) not in (1, len(listed)):
        raise OptionError(f"value needs one number, or one for each of {len(listed)} restrictions.")
    null = np.broadcast_to(null, len(listed))
    maps = _named_maps(fit)
    matrix = np.zeros((len(listed), len(fit.joint.estimates.values)))
    for row, combination in zip(matrix, combinations, strict=True):
        for name, weight in combination.items():
            check_choice("name", name, maps)
            row += check_number(f"The weight of {name}", weight) * maps[name]
    used = np.flatnonzero(matrix.any(axis=0))
    estimates = fit.joint.estimates.at(used).linear(matrix[:, used], pd.RangeIndex(len(matrix)))
    estimates = estimates.without(fit.readout.unknown(matrix[:, fit.joint.parameters]))
    words = [f"{_words(c)} = {number:g}" for c, number in zip(combinations, null, strict=True)]
    names = [name for combination in combinations for name in combination]
    thin = list(compress(names, fit.design.info.uses_thin(names)))
    return _unless_thin(estimates.wald(", ".join(words), null), thin)


def _unless_thin(test: WaldTest, thin: list[str]) -> WaldTest:
    if not thin:
        return test
    reason = f"too few clusters or rows hold {listing(thin, 2)}"
    return replace(test, statistic=np.nan, reason=reason)


def _named_maps(fit: Fit) -> dict[str, FloatArray]:
    joint = fit.joint
    identity = np.eye(len(joint.estimates.values))
    coefficients = fit.readout.coefficients @ identity[joint.parameters]
    effects = dict(zip(joint.estimates.index[joint.effects], identity[joint.effects], strict=True))
    effects["ASG"] = effects["ATT"] - effects["ATU"]
    return dict(zip(fit.readout.names, coefficients, strict=True)) | effects


def _words(combination: Mapping[str, float]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in combination.items()
    ]
    return " ".join(terms).removeprefix("+ ")
