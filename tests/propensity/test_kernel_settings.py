"""A kernel first stage with the user's own settings, and the study that it comes from."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr


@pytest.fixture(scope="module")
def data():
    return mr.simulate.efficient_design(3000).data


@pytest.fixture(scope="module")
def model(data):
    return mr.MTE("y ~ d | x | z", data)


def bandwidths(fit):
    return fit.diagnostics[["bandwidth[x]", "bandwidth[z]"]].tolist()


def test_a_fits_own_bandwidths_give_it_again(model):
    default = model.fit(propensity="kernel")
    x, z = bandwidths(default)
    for kernel in (mr.Kernel(), mr.Kernel({"x": x, "z": z}), mr.Kernel({"x": x}), mr.Kernel(z)):
        pd.testing.assert_frame_equal(model.fit(propensity=kernel).effects(), default.effects())
    assert bandwidths(model.fit(propensity=mr.Kernel(adjust=0.5))) == [x, z / 2]


def test_bandwidths_of_zero_give_the_cells_shares(data):
    even = data.assign(z=data["z"] > 0)
    cells = mr.mte("y ~ d | x | z", even, propensity=mr.Kernel({"x": 0, "z": 0}))
    assert_allclose(cells.scores, even.groupby(["x", "z"])["d"].transform("mean"), atol=1e-6)


def test_resamples_and_a_pickle_keep_the_settings(model):
    fit = model.fit(propensity=mr.Kernel(0.2, local="mean"), vcov="bootstrap", reps=60)
    analytic = model.fit(propensity=mr.Kernel(0.2, local="mean"))
    errors = [own.effects().loc["ATE", "std_error"] for own in (fit, analytic)]
    assert_allclose(*errors, rtol=0.25)
    assert "kernel (local mean; bandwidth z: 0.2)" in str(pickle.loads(pickle.dumps(fit)))


def test_scores_that_a_wide_bandwidth_flattens_get_a_warning(model):
    with pytest.warns(mr.MteregWarning) as caught:
        model.fit(propensity=mr.Kernel(1, local="mean"))
    assert "miscalibrated-kernel" in [note.message.code for note in caught]


@pytest.mark.parametrize(
    ("settings", "formula", "message"),
    [
        ({"local": "cubic"}, "z", "'line'"),
        ({"adjust": 0}, "z", "adjust"),
        ({"bandwidth": -1}, "z", "bandwidth"),
        ({"bandwidth": {"z": "wide"}}, "z", "must be a number"),
        ({"bandwidth": {"zz": 1}}, "z", "variable in bandwidth"),
        ({"bandwidth": {"x": 2}}, "z", "discrete variable x"),
        ({"bandwidth": 0.001}, "z", "finer than the grid"),
        ({"bandwidth": 0.3}, "I(z > 0)", "no continuous variable"),
        ({"local": "mean"}, "I(z > 0)", "no continuous variable"),
    ],
)
def test_refusals(data, settings, formula, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.mte(f"y ~ d | x | {formula}", data, propensity=mr.Kernel(**settings))


def test_the_genetic_study_has_the_papers_figures_and_its_own_truth():
    data, truth = mr.simulate.genetic_study()
    names = ["ATE", "ATT", "ATU", "ASG"]
    assert_allclose([truth[name] for name in names], [0.379, 0.952, -0.282, 1.235], atol=0.01)
    assert_allclose(data[["drinks", "woman", "pressure"]].mean(), [0.535, 0.511, 0], atol=0.005)
    gaps = [data.groupby(by)["pressure"].mean().diff().iloc[1] for by in ("drinks", "woman")]
    assert_allclose([*gaps, data["pressure"].std()], [0.186, -0.35, 1], atol=0.015)
    fit = mr.mte("pressure ~ drinks | woman | risk_score", data, method="separate")
    estimate, error = fit.effects().loc[names, ["estimate", "std_error"]].to_numpy().T
    assert (abs(estimate - [truth[name] for name in names]) < 3 * error).all()
