"""Many arms, named arms, and the coding of arms and factors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import mtereg as mr
from mtereg.selection.solvers.nuisance import pooled

NAMES = ["control", "cash", "training"]


@pytest.fixture(scope="module")
def trial():
    """Arms and levels of equal size, so that their sizes cannot order them."""
    rng, n = np.random.default_rng(0), 900
    d, g, h = (rng.permutation(np.arange(n) % k) for k in (3, 3, 2))
    x, e = rng.normal(size=(2, n))
    y = np.where(rng.random(n) < 0.6 + 0.12 * d, d + g * x + h + e, np.nan)
    frame = pd.DataFrame({"y": y, "d": d, "x": x, "h": h, "g": np.array(list("abc"))[g]})
    return frame.assign(arm=np.array(NAMES)[d], a=g == 0, b=g == 1, c=g == 2, t=1 * (d > 0))


@pytest.mark.parametrize(
    "spellings",
    [
        ["x + g", "relevel(g, 'c') + x", "x + C(g, Sum)", "x + b + c", "x + a + b"],
        ["x * g", "relevel(g, 'b') * x"],
        ["x + g * h", "x + relevel(g, 'c') * I(1 - h)"],
    ],
)
@pytest.mark.parametrize("nuisance", ["pooled", "lasso"])
def test_the_coding_of_a_factor_changes_nothing(trial, spellings, nuisance):
    first, *others = (
        mr.lee_bounds(
            f"y ~ t | {terms}", trial.sample(frac=1, random_state=j), nuisance=nuisance, folds=2
        )
        for j, terms in enumerate(spellings)
    )
    for fit in others:
        assert_allclose(fit.curve(), first.curve(), atol=1e-8 if nuisance == "pooled" else 1e-4)


def test_the_base_arm_changes_nothing(trial):
    first, second = (mr.lee_bounds(f"y ~ relevel(arm, {a!r}) | x + g", trial) for a in NAMES[1:])
    assert_allclose(second.curve(NAMES), first.curve(NAMES))
    assert second.effects().index[0] == "training to cash"


def test_a_continuous_dose_with_a_dummy_ignores_the_seed(adjusted):
    first, second = (mr.lee_bounds("y ~ d | x1", adjusted, grid=3, seed=seed) for seed in (0, 1))
    assert_allclose(second.curve(), first.curve())


@pytest.mark.parametrize(
    ("arms", "nuisance"),
    [(6, "pooled"), (24, "pooled"), (6, (LogisticRegression(), LinearRegression()))],
)
def test_many_arms_are_not_taken_for_a_smooth_dose(arms, nuisance):
    rng, n = np.random.default_rng(0), 24_000
    x, e = rng.integers(2, size=n), rng.normal(size=n)
    odd = rng.random(n) < 0.25 + 0.5 * x
    d = 2 * rng.integers(arms // 2, size=n) + odd
    data = {"y": np.where(e <= 0.5 + 0.5 * (d > 0), x + 3 * odd * x + e, np.nan), "d": d, "x": x}
    fit = mr.lee_bounds("y ~ d | x", data, nuisance=nuisance, folds=2, treatment_type="multivalued")
    means = fit.naive_curves().loc["selected"].iloc[1:]
    truth = 0.5 + 1.5 * (np.arange(1, arms) % 2) - 0.2876
    assert (abs(means.estimate - truth) < 3.5 * means.std_error).all()
    assert means.std_error.max() < 0.07


def test_too_many_slopes_draw_a_warning(trial, monkeypatch):
    monkeypatch.setattr(pooled, "_MAX_SLOPES", 5)
    with pytest.warns(mr.IdentificationWarning, match="take the arms as a smooth dose"):
        mr.lee_bounds("y ~ I(d + 3 * h) | x", trial)


@pytest.mark.parametrize("covariates", ["1", "h", "x"])
def test_named_arms_give_the_numbers_of_their_codes(trial, covariates):
    folds = {"folds": 2} if covariates == "x" else {}
    named, coded = (mr.lee_bounds(f"y ~ {d} | {covariates}", trial, **folds) for d in ("arm", "d"))
    assert list(named.effects().index) == ["control to cash", "control to training"]
    assert list(named.curve().index) == NAMES
    assert_allclose(named.curve(), coded.curve())
    assert_allclose(named.effect("cash", "training"), coded.effect(1, 2))
    assert_allclose(named.sensitivity().iloc[:, :6], coded.sensitivity().iloc[:, :6])
    assert list(named.sufficient_doses()) == [NAMES[int(d)] for d in coded.sufficient_doses()]
    assert "effect of arm on y" in str(named)
    assert "control to cash" in str(mr.table([named]))


def test_options_and_plots_take_the_names(trial):
    fit = mr.lee_bounds("y ~ arm", trial, grid=["training", "control"], sufficient="control")
    assert fit.sufficient == ("control",)
    assert_allclose(fit.effects(), mr.lee_bounds("y ~ d", trial, grid=[0, 2]).effects())
    for kind in ("bounds", "selection", "sufficient", "sensitivity"):
        assert [tick.get_text() for tick in fit.plot(kind).get_xticklabels()] == NAMES[::2]
    ordered = trial.assign(arm=pd.Categorical(trial.arm, ["unused", *NAMES[::-1]]))
    assert mr.lee_bounds("y ~ arm", ordered).effects().index[0] == "training to cash"
    two = mr.lee_bounds("y ~ arm", trial, subset="arm != 'cash'", treated="training")
    assert_allclose(two.effect("control", "training"), fit.effects().iloc[0])


def test_mistakes_with_names_are_refused(trial):
    for request, error, message in [
        (
            lambda: mr.lee_bounds("y ~ arm", trial).effect("control", "Cahs"),
            mr.OptionError,
            "'cash'",
        ),
        (lambda: mr.lee_bounds("y ~ arm", trial, grid=[0, 1]), mr.OptionError, "name of an arm"),
        (
            lambda: mr.lee_bounds("y ~ arm", trial, treatment_type="continuous"),
            mr.OptionError,
            "text",
        ),
        (lambda: mr.lee_bounds("y ~ arm", trial, subset="d > 0"), mr.DataError, "treated='cash'"),
        (lambda: mr.lee_bounds("y ~ arm", trial, subset="d > 1"), mr.DataError, "'arm'"),
        (lambda: mr.lee_bounds("y ~ d", trial.astype({"d": str})), mr.DataError, "looks numeric"),
    ]:
        with pytest.raises(error, match=message):
            request()
