"""Assumptions that can fail without a sign in the estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"


def people(n, index, seed=0):
    """Two groups whose MTEs fall steeply; `index` gives each group's choice index."""
    rng = np.random.default_rng(seed)
    x, z1, z2, w, v, e = rng.standard_normal((6, n))
    first = rng.random(n) < 0.6
    d = np.where(first, *index(x, z1, z2)) > v
    y = x + 0.5 * e + d * (1 + first - 2 * v)
    return pd.DataFrame({"y": y, "d": d, "x": x, "z1": z1, "z2": z2, "w": w})


@pytest.mark.parametrize("options", [{}, {"link": "logit"}, {"membership": "x"}])
def test_one_group_that_fits_better_is_reported(options):
    data = people(4000, lambda x, z1, z2: 2 * [0.3 * x + 0.5 * z1 + 0.5 * z2])
    with pytest.warns(mr.IdentificationWarning, match="One group that responds to all.*mr.mte"):
        mr.group_mte(FORMULA, data, starts=1, **options)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(6000) % 40, "vcov": "analytic"}])
def test_an_instrument_that_moves_both_groups_is_reported_although_the_mixture_leads(options):
    data = people(6000, lambda x, z1, z2: (1.5 * z1 - x, x - 1.5 * z2 + 0.7 * z1))
    with pytest.warns(mr.IdentificationWarning, match="another group's instruments"):
        fit = mr.group_mte(FORMULA, data, starts=1, **options)
    assert fit.compare()["log_likelihood"].idxmax() == "This model"


@pytest.mark.parametrize(
    ("first", "term"),
    [
        (lambda x, z1: 1.5 * z1 - 0.5 * x + 0.5 * z1**2, "I(z1^2)"),
        (lambda x, z1: 1.5 * z1 - 0.5 * x + 0.5 * x * z1, "x:z1"),
    ],
)
def test_a_curved_choice_equation_is_reported_until_it_has_the_term(first, term):
    data = people(15_000, lambda x, z1, z2: (first(x, z1), 0.5 * x - 1.5 * z2))
    with pytest.warns(mr.IdentificationWarning, match="choice equations are not linear"):
        mr.group_mte(FORMULA, data, starts=1, vcov="none")
    stages = [f"x + z1 + {term}", None]
    assert not mr.group_mte(FORMULA, data, starts=1, first_stage=stages).warnings


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scores": ["p1", "p2"], "shares": [0.6, 0.4]},
        {"weights": 1 + np.arange(3000) % 3, "cluster": np.arange(3000) % 40, "vcov": "analytic"},
    ],
)
def test_an_outcome_that_bends_in_a_covariate_is_reported_until_it_has_the_term(data, options):
    data["y"] += data["x"] ** 2
    with pytest.warns(mr.IdentificationWarning, match="not linear in the covariates.*moves AT"):
        mr.group_mte(FORMULA, data, **options)
    assert not mr.group_mte("y ~ d | x + I(x^2) | z1 | z2", data, **options).warnings


@pytest.mark.parametrize("covariates", ["1", "w", "factor(k)"])
def test_covariates_that_cannot_bend_raise_no_alarm(covariates):
    data = people(4000, lambda x, z1, z2: (1.5 * z1, -1.5 * z2))
    data = data.assign(w=data["x"] > 0, k=data["x"].clip(-1, 1).round())
    assert not mr.group_mte(f"y ~ d | {covariates} | z1 | z2", data, starts=1).warnings


def test_steep_curves_are_not_flattened_unless_asked_and_then_with_a_warning():
    data = people(4000, lambda x, z1, z2: (0.7 * z1 - 0.5 * x, 0.5 * x - 0.7 * z2))
    model = mr.GroupMTE(FORMULA, data)
    plain = model.fit(starts=1)
    assert not plain.warnings
    assert_allclose(plain.effects(), model.fit(starts=1, ridge=0).effects())
    with pytest.warns(mr.InferenceWarning, match="The ridge moves.*ridge=0"):
        flat = model.fit(starts=1, ridge=10)
    assert np.ptp(flat.effects()["estimate"][:3]) < np.ptp(plain.effects()["estimate"][:3])
    assert not model.fit(starts=1, ridge=0.01).warnings
    assert "ridge 10" in str(model.fit(starts=1, basis="paper", vcov="none"))


def test_membership_variables_outside_the_covariates_are_reported(data):
    data["w"] = np.random.default_rng(0).standard_normal(len(data))
    for membership in ("w", "x + x:w"):
        with pytest.warns(mr.IdentificationWarning, match="has w outside.*endogenous_membership"):
            mr.group_mte(FORMULA, data, membership=membership, starts=1)
    assert not mr.group_mte("y ~ d | x + w | z1 | z2", data, membership="w", starts=1).warnings


@pytest.mark.parametrize("link", [special.expit, special.ndtr])
def test_so_are_given_shares_that_move_with_something_else(data, link):
    def warnings(column):
        share = link(0.3 + 0.1 * column)
        return mr.group_mte(FORMULA, data, scores=["p1", "p2"], shares=[share, 1 - share]).warnings

    assert not warnings(data["x"])
    assert "more than the covariates" in warnings(np.sin(np.arange(len(data))))[0]
