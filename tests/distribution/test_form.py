"""The sieve finds the terms and the cells that the covariates need."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr
from benchmarks.scorecard.designs import dte_populations as populations
from mtereg.distribution.checks import form
from mtereg.distribution.checks.breaks import best_breaks
from mtereg.distribution.solvers.binning import Ecdf

F = "y ~ d | x | z"


def sieve_fit(data, **options):
    return mr.dte(F, data, types="continuous", **options)


@pytest.mark.parametrize(
    ("shape", "term", "right"),
    [
        ("log", r"normal_score\(c\)", "log(c) + g"),
        ("hump", r"c\)+\^2", "c + I(c^2) + g"),
        ("product", r"center\(g\)", "c * g"),
    ],
)
def test_a_missing_term_is_added_and_a_right_form_is_left_alone(shape, term, right):
    data = populations.shaped(shape, 1400, np.random.default_rng(0))
    found, known = (sieve_fit(data, covariates=terms) for terms in ("c + g", right))
    assert pd.Series(dict(found._facts())["Added terms"]).str.contains(term).all()
    assert "Added terms" not in str(known) and "Fitted apart" not in str(known)
    assert found.warnings == () and ((found.params - known.params) / known.bse).abs().max() < 0.3


@pytest.mark.parametrize("shape", ["I(c > 0.3)", "pmax(c, 0.8)"])
def test_a_jump_or_a_bend_is_found(shape):
    rng = np.random.default_rng(0)
    (u, c, *noise), d = rng.standard_normal((6, 2000)), rng.integers(2, size=2000)
    shared = 2.0 * (c > 0.3) if shape.startswith("I") else 3 * np.maximum(c, 0.8)
    y = shared + np.where(d, 0.5 + 0.8 * u + 0.7 * noise[0], u + 0.7 * noise[1])
    data = {"y": y, "d": d, "x": u + 0.8 * noise[2], "z": u + 0.8 * noise[3], "c": c}
    found, known = (sieve_fit(data, covariates=terms) for terms in ("c", f"c + {shape}"))
    assert found.warnings == () and ((found.params - known.params) / known.bse).abs().max() < 0.5
    assert found.params["variance"] == pytest.approx(1.02, abs=2 * found.bse["variance"])


def test_the_best_breaks_are_those_of_a_regression_at_each_cut():
    rng = np.random.default_rng(0)
    c, weights = 1990.0 + rng.integers(12, size=300), rng.uniform(1, 2, 300)
    base, root = np.column_stack([np.ones(300), c - 1995]), np.sqrt(weights)

    def left(values, *more):
        columns = np.column_stack([base, *more])
        return values - columns @ np.linalg.lstsq(columns * root[:, None], values * root)[0]

    residual = left((c > 1997) + rng.standard_normal(300))
    for found in best_breaks({"c": Ecdf.of(c, weights)}, residual[None], base, weights):
        terms = [np.maximum(c, cut) if found.bends else c > cut for cut in range(1990, 2001)]
        gains = [1 - weights @ left(residual, t) ** 2 / (weights @ residual**2) for t in terms]
        assert (found.gain, found.cut) == pytest.approx((max(gains), 1990 + np.argmax(gains)))


def test_more_terms_than_the_fit_adds_are_flagged(monkeypatch):
    monkeypatch.setattr(form, "_MAX_TERMS", 1)
    data = populations.shaped("hump", 600, np.random.default_rng(0))
    data["y"] += 1.5 * data["c"] * data["g"]
    with pytest.warns(mr.IdentificationWarning, match="Write their form"):
        sieve_fit(data, covariates="c + g", vcov="none")


@pytest.fixture(scope="module")
def groups():
    rng = np.random.default_rng(0)
    data = populations.loaded("g", 1400, rng)
    return data.assign(w=rng.uniform(1, 2, len(data)) * (1 + data["g"]))


def test_groups_in_which_the_type_acts_differently_are_fitted_apart_and_averaged(groups):
    fit = sieve_fit(groups, covariates="g", weights="w")
    assert "g = 0; g = 1" in str(fit) and fit.warnings == ()
    parts = [sieve_fit(rows, weights="w") for _, rows in groups.groupby("g")]
    shares = (groups.groupby("g")["w"].sum() / groups["w"].sum()).to_numpy()
    for ask in (lambda f: f.curve([0, 1]), lambda f: f.experimental_ate().iloc[:2]):
        values, errors = (np.array([ask(p)[k] for p in parts]) for k in ("estimate", "std_error"))
        assert_allclose(ask(fit)["estimate"], shares @ values, atol=1e-5)
        assert_allclose(ask(fit)["std_error"], np.sqrt(shares**2 @ errors**2), rtol=0.02)


def test_cells_are_refitted_without_each_cluster(groups):
    model = mr.DTE(F, groups, covariates="g", cluster=groups.index % 20)
    analytic, jackknife = (model.fit(types="continuous", vcov=v) for v in ("analytic", "jackknife"))
    assert "Fitted apart" in str(jackknife)
    assert_allclose(jackknife.bse, analytic.bse, rtol=0.25)


def test_a_group_too_small_to_fit_apart_is_flagged(groups):
    with pytest.warns(mr.IdentificationWarning, match="varies with g, but the rows cannot"):
        fit = sieve_fit(groups.head(560), covariates="g")
    assert "Fitted apart" not in str(fit)
