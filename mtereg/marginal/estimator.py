"""A solver's estimates and any targets, with their joint covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance
from mtereg.marginal.settings import Settings
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Solution, Solver
from mtereg.marginal.solvers.trimming import restricted, trimmed
from mtereg.marginal.targets.averages import Averages
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import Target, standard_targets
from mtereg.numerics.threads import one_thread
from mtereg.propensity.index import IndexStage


@dataclass(frozen=True, eq=False)
class Joint:
    """Everything that one run estimates, in one vector, with the place of each part.

    Attributes:
        parameters: The solver's parameters.
        mean_curves: The coefficients of b(u) in the MTE at the mean covariates, followed by
            those in the untreated response where there is one.
        effects: The targets, by name.
        index: Under the bootstrap, the first stage's coefficients; otherwise empty.
        loads: Each target's derivative in the MTE's matrix T.
        two_stage: 2SLS, if the targets are the standard ones.
    """

    estimates: Estimates
    variance: Variance
    parameters: slice
    mean_curves: slice
    effects: slice
    index: slice
    loads: FloatArray
    two_stage: TwoStage | None


@dataclass(frozen=True, eq=False)
class Estimator:
    """Every stage of a fit, ready to run again on a resample.

    Attributes:
        sample: The sample before trimming.
    """

    sample: Sample
    solver: Solver
    settings: Settings

    def resampled(self, sampling: Sampling) -> Sample:
        """Refit the first stage, and trim."""
        sample = replace(self.sample, stage=self.sample.stage.refit(sampling), sampling=sampling)
        return trimmed(sample, self.settings.trim)

    @one_thread()
    def estimate(
        self,
        solution: Solution,
        inference: Inference,
        targets: Mapping[str, Target] | None = None,
        subgroup: BoolArray | None = None,
    ) -> Joint:
        """Estimate the given targets, or by default the standard ones and 2SLS."""
        run = _Run(self, solution, targets, subgroup)
        parts = run.parts(with_index=inference.vcov == "bootstrap")
        values = np.concatenate(parts)
        # A target without weight, such as a LATE where the instrument is constant, stays NaN
        # and must not make every draw fail.
        defined = np.isfinite(values)
        variance = estimate_variance(
            len(values),
            self.sample.sampling,
            inference,
            analytic=run.covariance,
            refit=partial(self._draw, targets, subgroup, defined),
        )
        covariance = np.where(np.outer(defined, defined), variance.covariance, np.nan)
        stops = np.cumsum([len(part) for part in parts]).tolist()
        spans = [slice(stop - len(part), stop) for part, stop in zip(parts, stops, strict=True)]
        labels: list[object] = list(range(len(values)))
        labels[spans[2]] = run.names
        estimates = Estimates(pd.Index(labels), values, covariance)
        parameters, curves, effects, index = spans
        loads = run.averages.loads
        return Joint(estimates, variance, parameters, curves, effects, index, loads, run.two_stage)

    def _draw(
        self,
        targets: Mapping[str, Target] | None,
        subgroup: BoolArray | None,
        defined: BoolArray,
        sampling: Sampling,
    ) -> FloatArray:
        run = _Run(self, self.solver.solve(self.resampled(sampling)), targets, subgroup)
        return np.where(defined, np.concatenate(run.parts(with_index=True)), 0)


class _Run:
    """The targets of one solution."""

    def __init__(
        self,
        estimator: Estimator,
        solution: Solution,
        targets: Mapping[str, Target] | None,
        subgroup: BoolArray | None,
    ) -> None:
        self.solution, self.readout = solution, estimator.solver.readout
        self.sample = sample = restricted(solution.sample, subgroup)
        self.two_stage = None
        if targets is None:
            self.two_stage = TwoStage(sample)
            # Dividing by the share treated reproduces other packages. It would make the ATT and
            # ATU of a flat curve differ.
            settings = estimator.settings
            conventional = settings.method in ("liv", "separate", "contrast")
            whole = settings.trim is None and subgroup is None
            observed = conventional and whole and settings.degree > 0
            targets = standard_targets(self.two_stage, observed, self.readout.gaps)
        self.averages = Averages(solution, sample, list(targets.values()), self.readout.gaps)
        self.names = [*targets, *(["2SLS"] if self.two_stage else [])]
        self.at_means = np.vstack([sample.means[: m.shape[1]] @ m for m in self.readout.curves])

    def parts(self, with_index: bool) -> list[FloatArray]:
        """The parts of a Joint."""
        effects, stage = self.averages.values, self.sample.stage
        if self.two_stage:
            effects = np.append(effects, self.two_stage.estimate)
        index = stage.coefficients if with_index and isinstance(stage, IndexStage) else np.empty(0)
        return [self.solution.parameters, self.at_means @ self.solution.parameters, effects, index]

    def covariance(self) -> FloatArray:
        """The covariance of the parts, from one pass that stacks their influence values."""
        sample, averages, parameters = self.sample, self.averages, self.solution.parameters
        on_parameters = np.tensordot(averages.loads, self.readout.effect)
        bread, evaluate = self.solution.influence(on_parameters, averages.linearise())
        # The curves at the mean covariates also vary because those means do.
        on_means = np.zeros((len(self.at_means), sample.columns.n_level))
        start = 0
        for values in self.readout.curves:
            on_means[start : start + len(values), : values.shape[1]] = values @ parameters
            start += len(values)
        on_means[:, 0] -= self.at_means @ parameters
        on_means /= sample.kept_share

        def influence(span: slice) -> FloatArray:
            rows = Rows(sample, span)
            whole = self.solution.sample
            fitted = rows if sample is whole else Rows(whole, span, rows.part)
            moments, passed = evaluate(fitted)
            passed += averages.influence(rows)
            stack = [moments, rows.masked(on_means @ rows.level), passed]
            if self.two_stage:
                stack.append(self.two_stage.influence(rows))
            return np.nan_to_num(np.vstack(stack), copy=False).T if gaps else np.vstack(stack).T

        gaps = not np.isfinite(np.concatenate(self.parts(with_index=False))).all()
        meat = sample.sampling.covariance(influence)
        size, moments = bread.shape
        outer = np.zeros((len(meat) - moments + size, len(meat)))
        outer[:size, :moments], outer[size:, moments:] = bread, np.eye(len(meat) - moments)
        outer[size : size + len(on_means), :moments] = self.at_means @ bread
        return outer @ meat @ outer.T
