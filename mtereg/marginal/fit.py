"""A finished fit: what the result keeps so that it can answer further questions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.errors import OptionError
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.marginal.estimator import Estimator, Joint
from mtereg.marginal.solvers.instrument import Instrument
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.solution import Readout, Solution
from mtereg.marginal.solvers.trimming import restricted
from mtereg.marginal.targets.reach import Reach, find_reach, outside_shares
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import Target, standard_targets
from mtereg.propensity.index import IndexStage
from mtereg.propensity.support import Support, arm_histograms


def with_gain_row(effects: Estimates) -> Estimates:
    """The standard targets with the ASG, the ATT less the ATU, after the ATU."""
    names = list(effects.index)
    att, atu = names.index("ATT"), names.index("ATU")
    # Rows are copied and subtracted one by one, so that an undefined target spoils no other.
    order = [*range(atu + 1), att, *range(atu + 1, len(names))]
    values, covariance = effects.values[order], effects.covariance[np.ix_(order, order)]
    values[atu + 1] -= values[atu]
    covariance[atu + 1] -= covariance[atu]
    covariance[:, atu + 1] -= covariance[:, atu]
    if covariance[atu + 1, atu + 1] < 1e-13 * covariance[att, att]:  # one effect for everyone
        values[atu + 1] = covariance[atu + 1] = covariance[:, atu + 1] = 0
    return Estimates(pd.Index([*names[: atu + 1], "ASG", *names[atu + 1 :]]), values, covariance)


@dataclass(frozen=True, eq=False)
class Fit:
    """The Design, every fitted stage and the estimates of the standard targets."""

    design: Design
    instrument: Instrument
    estimator: Estimator
    solution: Solution
    joint: Joint

    @property
    def sample(self) -> Sample:
        return self.solution.sample

    @property
    def readout(self) -> Readout:
        return self.estimator.solver.readout

    @property
    def parameters(self) -> Estimates:
        return self.joint.estimates.at(self.joint.parameters)

    @cached_property
    def reported(self) -> Estimates:
        """The joint estimates, with the covariance that coefficients and their tests use."""
        joint, matrix = self.joint, self.solution.reported_errors
        if matrix is None or joint.variance.draws is not None:
            return joint.estimates
        covariance = joint.estimates.covariance.copy()
        covariance[joint.parameters] = matrix @ covariance[joint.parameters]
        covariance[:, joint.parameters] = covariance[:, joint.parameters] @ matrix.T
        return replace(joint.estimates, covariance=covariance)

    @property
    def coefficients(self) -> Estimates:
        parameters = self.reported.at(self.joint.parameters)
        maps = self.readout.coefficients
        return parameters.linear(maps, self.readout.names).without(self.readout.unknown(maps))

    @property
    def effects(self) -> Estimates:
        return with_gain_row(self.joint.estimates.at(self.joint.effects))

    @property
    def support(self) -> Support:
        return self.sample.support

    @property
    def two_stage(self) -> TwoStage:
        assert self.joint.two_stage is not None
        return self.joint.two_stage

    @cached_property
    def first_stage_f(self) -> float:
        return self.two_stage.first_stage_f()

    @property
    def targets(self) -> dict[str, Target]:
        return standard_targets(self.two_stage)

    @property
    def left_out(self) -> int:
        """The number of rows whose covariates leave their effect unidentified."""
        kept = self.estimator.sample.kept
        return 0 if kept is None else int(np.count_nonzero(~kept))

    @property
    def trimmed(self) -> int:
        """The number of further rows that `trim` left out."""
        kept = self.sample.kept
        return 0 if kept is None else int(np.count_nonzero(~kept)) - self.left_out

    @cached_property
    def reach(self) -> Reach:
        return find_reach(self.design, self.sample, self.instrument)

    @cached_property
    def beyond(self) -> dict[str, float]:
        """The share of each standard target's weight beyond what the instruments span."""
        return self.beyond_of(self.targets)

    def beyond_of(
        self, targets: Mapping[str, Target], subgroup: BoolArray | None = None
    ) -> dict[str, float]:
        shares = self.reach.beyond(restricted(self.sample, subgroup), list(targets.values()))
        return dict(zip(targets, shares.tolist(), strict=True))

    @cached_property
    def outside(self) -> dict[str, float]:
        """The share of each standard target's weight outside the common support."""
        return self.outside_of(self.targets)

    def outside_of(
        self, targets: Mapping[str, Target], subgroup: BoolArray | None = None
    ) -> dict[str, float]:
        sample = restricted(self.sample, subgroup)
        shares = outside_shares(sample, list(targets.values()), self.support)
        return dict(zip(targets, shares.tolist(), strict=True))

    def first_stage(self, inference: Inference) -> Estimates:
        """The first stage's coefficients, with the fit's kind of standard error."""
        stage = self.sample.stage
        if not isinstance(stage, IndexStage):
            raise OptionError(f"The first stage ({stage.label}) has no coefficients; see .scores.")
        if inference.vcov == "bootstrap":
            return stage.estimates(self.joint.estimates.at(self.joint.index).covariance)
        if inference.vcov == "none":
            return stage.estimates(np.full_like(stage.bread, np.nan))
        if (index := self.readout.index) is not None:
            return stage.estimates(index @ self.parameters.covariance @ index.T)
        return stage.estimates(self._first_stage_covariance)

    @cached_property
    def _first_stage_covariance(self) -> FloatArray:
        stage = self.sample.stage
        assert isinstance(stage, IndexStage)
        return stage.bread @ self.sample.sampling.covariance(stage.moments) @ stage.bread

    @property
    def histograms(self) -> FloatArray:
        sample = self.sample
        return arm_histograms(sample.stage.scores, self.design.treatment, sample.weight_vector())
