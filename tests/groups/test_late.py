"""`group_late`, against two-stage least squares on the cells that it compares."""

import pickle

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | 1 | z1 | z2"


@pytest.fixture
def data():
    data = mr.simulate.latent_groups(4000, binary=True, strength=2).data
    return data.assign(w=np.random.default_rng(0).integers(1, 4, 4000), c=data.index % 50)


@pytest.mark.parametrize("survey", [False, True])
def test_ratios_and_errors_match_two_stage_least_squares(data, survey):
    options = {"weights": "w", "cluster": "c", "vcov": "analytic"} if survey else {}
    fit = mr.group_late(FORMULA, data, **options)
    cells = {"LATE": "z1 == z2", "LATE (group 1)": "z2 == 0", "LATE (group 2)": "z1 == 0"}
    for name, rows in cells.items():
        part = data.query(rows).assign(on=lambda f: f["z1"] | f["z2"])
        peer = IV2SLS.from_formula("y ~ 1 + [d ~ on]", part, weights=part["w"] if survey else None)
        peer = peer.fit(cov_type="clustered", clusters=part["c"]) if survey else peer.fit()
        error = peer.std_errors["d"] * (50 / 49 if survey else 1) ** 0.5
        assert_allclose(fit.effects().loc[name][:2], [peer.params["d"], error], rtol=1e-9)


def test_the_truth_is_recovered():
    data, truth = mr.simulate.latent_groups(200_000, shares=(0.4, 0.3, 0.3), binary=True)
    fit = mr.group_late(FORMULA + " | z3", data)
    effects = fit.effects()
    gap = effects["estimate"] - [truth[name] for name in effects.index]
    assert (gap.abs() < 3 * effects["std_error"]).all()
    assert fit.tests()["p_value"]["Equal LATEs"] < 1e-6 < fit.tests()["p_value"]["Compliers add up"]


def test_bootstrap_agrees_with_the_delta_method(data):
    analytic, resampled = (mr.group_late(FORMULA, data, vcov=v) for v in ("analytic", "bootstrap"))
    assert_allclose(resampled.bse, analytic.bse, rtol=0.15)
    assert_allclose(resampled.first_stage()["std_error"], analytic.first_stage()["std_error"], 0.15)
    assert_allclose(
        resampled.tests()["statistic"] ** 0.5, analytic.tests()["statistic"] ** 0.5, 0.15
    )


def test_coding_order_and_repeated_rows(data):
    expected = mr.group_late(FORMULA, data, weights="w").params
    copies = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=0)
    copies = copies.assign(z1=copies["z1"] + 1, z2=copies["z2"] == 1, y=copies["y"] + 100)
    assert_allclose(mr.group_late(FORMULA, copies).params, expected)


def test_a_shared_instrument_gives_the_pooled_effect_only(data):
    with pytest.warns(mr.IdentificationWarning, match=r"Not identified: LATE \(group 1\)"):
        fit = mr.group_late("y ~ d | 1 | z1 | z1", data)
    assert_allclose(fit.effects(), mr.group_late("y ~ d | 1 | z1", data).effects())
    assert "Not identified" in str(fit)


def test_instruments_that_interact_or_oppose_are_flagged(data):
    with pytest.warns(mr.IdentificationWarning, match="negative weight"):
        mr.group_late(FORMULA, data.assign(z2=1 - data["z2"]))
    either = data.assign(d=data["d"] | data["z1"] | data["z2"])
    assert mr.group_late(FORMULA, either).tests()["p_value"]["Compliers add up"] < 1e-6


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ d | x | z1 | z2", mr.DataError, "no covariates"),
        ("y ~ d | 1 | z1 | x", mr.DataError, "group_mte"),
        ("y ~ d | 1 | z1 | I(1 - z1)", mr.IdentificationError, "every instrument is off"),
    ],
)
def test_refusals(data, formula, error, message):
    with pytest.raises(error, match=message):
        mr.group_late(formula, data)


def test_instruments_that_all_discourage_give_negative_shares_with_a_note(data):
    fit = mr.group_late(FORMULA, data.assign(z1=1 - data["z1"], z2=1 - data["z2"]))
    assert fit.params["LATE"] == pytest.approx(mr.group_late(FORMULA, data).params["LATE"])
    assert "lowers take-up" in " ".join(str(fit).split())
    for points in ([], [[1], [1, 2]], 3):
        with pytest.raises(mr.OptionError, match="identified groups"):
            fit.curve(points)


def test_summary_curve_plot_and_pickle(data):
    fit = pickle.loads(pickle.dumps(mr.group_late(FORMULA, data)))
    assert max(map(len, str(fit).splitlines())) <= 80
    assert_allclose(fit.curve([2]), fit.effects().loc[["LATE (group 2)"]])
    assert_allclose(fit.plot().lines[0].get_ydata(), fit.params)
