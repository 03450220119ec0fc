"""Warnings that the series or its ridge biases the effects."""

import numpy as np
import pandas as pd
import pytest

import mtereg as mr

FORMULA = "y ~ d | x | z"


@pytest.fixture(scope="module")
def skewed():
    """A skewed instrument, and a treatment that does nothing: every true effect is zero."""
    rng = np.random.default_rng(0)
    x, resistance, noise = rng.standard_normal((3, 10_000))
    z = rng.exponential(size=10_000) - 1
    treated = resistance < 0.7 * x + 0.8 * z
    y = 0.8 * x + 0.5 * resistance + 0.8 * noise
    return mr.UQE(FORMULA, pd.DataFrame({"y": y, "d": treated, "x": x, "z": z}))


def test_a_biased_additive_series_is_reported_with_its_cure(skewed):
    rich = skewed.fit(quantiles=0.9, covariate_index=True)
    assert rich.warnings == ()
    assert rich.tvalues.abs().max() < 2.5
    with pytest.warns(mr.IdentificationWarning, match="too stiff") as caught:
        default = skewed.fit(quantiles=0.9)
    assert abs(default.tvalues["q90"]) > 5
    assert f"q90 moves from {default.params['q90']:.4f} to {rich.params['q90']:.4f}" in str(
        caught[0].message
    )
    assert skewed.fit(quantiles=0.9, vcov="none").warnings == default.warnings
    assert skewed.fit(quantiles=0.9, covariate_index=False).warnings == ()


def test_quantiles_asked_for_later_are_checked_too(skewed):
    fit = skewed.fit(quantiles=0.5)
    with pytest.warns(mr.IdentificationWarning, match="too stiff.* on q90"):
        fit.curve(0.9)


def test_false_alarms_are_rare():
    """With normal covariates and instruments, the additive series' error averages out."""
    draws = (mr.simulate.policy_shift(covariates=1, seed=seed).data for seed in range(40))
    fits = [mr.uqe(FORMULA, data, vcov="none") for data in draws]
    assert sum("too stiff" in text for fit in fits for text in fit.warnings) <= 1


def test_the_ridges_reported_shrinkage_is_that_of_a_constant_effect(medium):
    data = medium.assign(exact=mr.mte("y ~ d | x | z1", medium).scores)
    with pytest.warns(mr.InferenceWarning, match="would pull a constant effect"):
        fit = mr.uqe("exact ~ d | x | z1", data, quantiles=0.5, ridge=0.05)
    assert f"effect {1 - fit.params['mean']:.0%} of the way" in " ".join(fit.warnings)
    assert mr.uqe("y ~ d | x | z1", data, ridge=1e-4).warnings == ()
