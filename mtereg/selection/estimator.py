"""The data and choices of a fit, ready to be solved, resampled or varied."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError, OptionError
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import estimate_variance
from mtereg.numerics.regressors import Regressors
from mtereg.options import check_choice
from mtereg.selection.fit import Fit
from mtereg.selection.settings import listed_doses, make_windows, require_data, snap, too_thin
from mtereg.selection.solvers.cross_fitting import Fitter, cross_fit
from mtereg.selection.solvers.orthogonal import orthogonal_bounds
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import Rule, Solution
from mtereg.selection.solvers.trimming import trimmed_bounds
from mtereg.selection.solvers.windows import Windows

Sufficient: TypeAlias = (
    Literal["auto", "common", "individual", "all"] | float | Collection[float] | FloatArray
)

_UNDERSMOOTHING = 0.8
_PLUG_IN_RANGE = (1 / 3, 2.0)  # in pilot bandwidths; the bias was measured no further out


@dataclass(frozen=True, eq=False)
class Estimator:
    """Everything that determines the estimates.

    Attributes:
        sample: The rows, sorted by dose.
        treatment: Its name, for messages.
        grid: The increasing doses that define who is always observed.
        bandwidth: The bandwidth (the pilot, under `plug_in`), or None for a discrete treatment.
        plug_in: Whether each dose gets a bandwidth of its own.
        rule: The sufficient dose or set.
        fitter: The nuisance models, or None without covariates.
        order: The order in which those models see the rows: fold by fold.
        inference: The inference options.
    """

    sample: Sample
    treatment: str
    grid: FloatArray
    bandwidth: float | None
    plug_in: bool
    rule: Rule
    fitter: Fitter | None
    order: IntArray | None
    inference: Inference

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_by_fold"}

    def assuming(self, sufficient: Sufficient) -> "Estimator":
        """The same under a rule for the sufficient dose; given doses join the grid."""
        if not isinstance(sufficient, str):
            doses = np.unique(snap(listed_doses("sufficient", sufficient), self.grid))
            grid = np.union1d(self.grid, doses)
            return replace(self, grid=grid, rule=tuple(np.searchsorted(grid, doses).tolist()))
        check_choice("sufficient", sufficient, ("auto", "common", "individual", "all"))
        if sufficient == "all":
            return replace(self, rule=tuple(range(len(self.grid))))
        if sufficient == "individual" and self.fitter is None:
            raise OptionError(
                'sufficient="individual" needs covariates for the dose to vary with: y ~ d | x.'
            )
        return replace(self, rule=cast(Rule, sufficient))

    def estimate(self, extra: FloatArray | None = None) -> Fit:
        """Bounds on the grid and then at any `extra` doses, with their covariance."""
        doses = self.grid if extra is None else np.append(self.grid, extra)
        pilot = make_windows(doses, self.bandwidth, len(self.grid))
        require_data(self.sample, pilot, self.treatment)
        sampling, options = self.sample.sampling, self.inference
        windows = self._windows(pilot, sampling, options)
        solution = self._solve(windows, sampling, options)
        findings, serial = solution.findings, replace(options, n_jobs=1, progress=False)

        def refit(resample: Sampling) -> FloatArray:
            draw = self._solve(self._windows(pilot, resample, serial), resample, serial)
            if findings.informative and not draw.findings.informative:
                raise IdentificationError("The always-observed share was zero.")
            return draw.values

        variance = estimate_variance(
            solution.values, sampling, options, analytic=solution.covariance, refit=refit
        )
        if findings.personal is not None:
            personal = np.empty_like(findings.personal)
            personal[self.order] = findings.personal
            findings = replace(findings, personal=personal)
        return Fit(windows, solution.values, variance, findings)

    @cached_property
    def _by_fold(self) -> Sample:
        assert self.order is not None
        sample = self.sample.take(self.order)
        standardised = Regressors(sample.covariates).rows()[:, 1:]
        return replace(sample, covariates=np.ascontiguousarray(standardised))

    def _solve(self, windows: Windows, sampling: Sampling, options: Inference) -> Solution:
        if self.fitter is None or self.order is None:
            return trimmed_bounds(replace(self.sample, sampling=sampling), windows, self.rule)
        weights = None if sampling.weights is None else sampling.weights[self.order]
        sample = replace(self._by_fold, sampling=replace(self._by_fold.sampling, weights=weights))
        return orthogonal_bounds(cross_fit(sample, windows, self.fitter, options), self.rule)

    def _windows(self, pilot: Windows, sampling: Sampling, options: Inference) -> Windows:
        """The undersmoothed plug-in bandwidths of Lee and Liu (2025, sections 3.1 and 4).

        The bias constant B of each bound is the change from the pilot bandwidth to twice that,
        over the change in h^2. Then h = 0.8 (V / (4 B^2 n))^(1/5) for the bound that needs the
        smaller one, with V = n h se^2 at the pilot.
        """
        if not self.plug_in or pilot.bandwidths is None:
            return pilot
        widths, bounds = pilot.bandwidths, slice(2 * len(pilot.doses))
        near = self._solve(pilot, sampling, options)
        far = self._solve(replace(pilot, bandwidths=2 * widths), sampling, options)
        change = (far.values - near.values)[bounds].reshape(2, -1)
        variance = np.diag(near.covariance())[bounds].reshape(2, -1)
        ratio = np.divide(
            4 * (change / 3) ** 2, variance, np.zeros_like(change), where=variance > 0
        )
        factor = _UNDERSMOOTHING / np.maximum(ratio.max(axis=0), 1e-10) ** 0.2
        chosen = widths * np.clip(factor, *_PLUG_IN_RANGE)
        thin = too_thin(self.sample, replace(pilot, bandwidths=chosen))
        return replace(pilot, bandwidths=np.where(thin, widths, chosen))
