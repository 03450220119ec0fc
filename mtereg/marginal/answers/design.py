"""What a fit says of its sample, its first stage and its instruments."""

from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from mtereg.design.requests import variable_values
from mtereg.errors import OptionError, emit
from mtereg.inference.options import refuse_one_cluster
from mtereg.inference.tests import tests_frame
from mtereg.marginal import display, first_stage, headline
from mtereg.marginal.answers.base import Answers
from mtereg.marginal.checks.instruments import set_notes
from mtereg.marginal.judges.balance import balance_tests
from mtereg.marginal.targets import curves, descriptions, validity
from mtereg.marginal.targets.groups import By, Groups
from mtereg.marginal.targets.sets import confidence_sets
from mtereg.propensity.stage import exact
from mtereg.report.explained import explained


class DesignAnswers(Answers):
    """The methods of `MTEResult` that describe and test the design."""

    def first_stage(self, *, by: By = None, level: float | None = None) -> pd.DataFrame:
        """The coefficients of the propensity score; under `absorb`, not those of any factor.

        With `by`, as `effects` takes it, the rows are each group's linear effect of the instrument
        on take-up, given the controls. Under monotonicity all have one sign. Several instruments
        count as one, the whole sample's leniency, which with many judges leaves out one's own case.
        """
        fit = self._fit
        if by is not None:
            groups = Groups.read(fit, by)
            slopes, name = descriptions.take_up_by_group(fit, groups)
            words = f"The effect of {name} on the chance of treatment, given the controls."
            return self._compared(groups, slopes, level, words)
        coded = fit.sample.columns.judges and not fit.design.absorbed
        estimates = (first_stage.judge_coefficients if coded else first_stage.coefficients)(fit)
        return self._framed(estimates, level)

    def confidence_sets(
        self, level: float | None = None, *, points: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Sets that stay valid under weak instruments: for the effects, or the MTE at `points`.

        A set runs from `conf_low` to `conf_high`, which may be infinite, without what lies between
        `gap_low` and `gap_high`. `strength` is the target's own first-stage F. For 2SLS these are
        Anderson-Rubin sets; for the other rows they are our own, and rest on simulation.
        """
        fit, level = self._fit, self._level(level)
        own = fit.effects if points is None else curves.mte_curve(fit, points, None)
        frame = confidence_sets(fit, own, None if points is None else own.index.to_numpy(), level)
        emit(set_notes(fit))
        return explained(frame, f"{100 * level:g}% confidence sets, robust to weak instruments.")

    def validity(self) -> pd.DataFrame:
        """Tests of two things that valid instruments imply; the frame prints with their reading.

        The outcome must depend on the instruments through the score alone, along the fitted
        curve. And the compliers' outcomes must have densities that are nowhere negative.
        """
        fit, inference = self._fit, self._info.inference
        refuse_one_cluster(fit.design.sampling, "validity()")
        test = validity.fit_test(fit, inference.seed)
        frame = tests_frame([replace(test, reason=None)])
        frame.loc[validity.DENSITIES] = validity.density_test(fit, inference.seed)
        frame = frame.astype({"df": int})
        return explained(frame, *display.validity_words(frame, inference.level, test.reason))

    def balance(self, terms: str, *, data: Any = None) -> pd.DataFrame:
        """Test that the instruments are unrelated to characteristics, such as "age + priors".

        Each estimate is the "effect" of the treatment on a characteristic, instrumented as in 2SLS
        or UJIVE, given the fixed effects and the other covariates. Under random assignment it is
        zero. The terms may use any column of the fit's data; a pickled fit needs `data` again.
        """
        refuse_one_cluster(self._fit.design.sampling, "balance()")
        return balance_tests(self._fit, terms, data, self._info.inference)

    def describe(self, variables: str, *, data: Any = None) -> pd.DataFrame:
        """Summary statistics, overall and by treatment, on the fit's rows and with its weights.

        Args:
            variables: Any columns of the data, or expressions, as in "age + (educ > 12)". A factor
                gives the share of each level. Each uses the rows in which it is not missing.
            data: The fit's data, which a pickled fit needs again for columns outside the model.

        Returns:
            A row for each variable: its means and standard deviations, the treated less the
            untreated with the fit's kind of error, and its number of rows.

        Examples:
            >>> import mtereg as mr
            >>> fit = mr.mte("y ~ d | x | z", mr.simulate.roy(2000).data)
            >>> fit.describe("y + x + (z > 0)").shape
            (3, 9)
        """
        if not isinstance(variables, str):
            raise OptionError(f"Give the variables as text, as in 'age + educ', not {variables!r}.")
        values = variable_values(self._fit.design, variables, "variables", data)
        weights = self._fit.design.info.weights
        words = "The difference is the treated less the untreated."
        words += f" All figures are weighted by {weights}." if weights else ""
        return explained(descriptions.summary_statistics(self._fit, values), words)

    @property
    def scores(self) -> pd.Series:
        """The propensity score of each row, trimmed ones included, under the data's labels."""
        fit = self._fit
        scores = pd.Series(exact(fit.sample.stage.scores), fit.design.index, name="propensity")
        return fit.design.by_row(scores)

    @property
    def support(self) -> pd.DataFrame:
        """The smallest and largest score in each arm, and the range common to both."""
        return self._fit.support.frame()

    @property
    def extrapolation(self) -> pd.Series:
        """The share of each target's weight that lies outside the common support."""
        return pd.Series(self._fit.weight_outside_support, name="outside_support")

    @property
    def beyond_instrument(self) -> pd.Series:
        """The share of each target's weight that the instruments do not reach.

        It lies outside the scores that they span at each person's own covariates, so there the
        estimate rests on the shape of the curve. It is zero for an effect that needs no curve.
        """
        return pd.Series(headline.all_beyond_shares(self._fit), name="beyond_instrument")

    @property
    def diagnostics(self) -> pd.Series:
        """The first-stage F, the rows trimmed, and any bandwidth, likelihood or failed draws."""
        fit = self._fit
        figures = {"first_stage_f": fit.first_stage_f, "trimmed": fit.trimmed}
        if (failed := fit.stacked.variance.info.failed_draws) is not None:
            figures["failed_draws"] = failed
        return pd.Series(
            figures | fit.plan.solution.details | fit.sample.stage.details, dtype=float
        )
