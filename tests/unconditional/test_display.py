"""Frames, summaries, tables and plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr


@pytest.fixture(scope="module")
def model(medium):
    return mr.UQE("y ~ d | x | z1 + z2", medium)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(quantiles=[0.75, 0.025, 0.5], interact=1)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_labels(fit):
    assert list(fit.effects().index) == ["mean", "q75", "q2.5", "q50"]
    assert list(fit.curve().index) == [0.75, 0.025, 0.5]
    assert_allclose(fit.curve([0.5]), fit.effects().loc[["q50"]])
    assert fit.mte([0.2, 0.8], [0.4, 0.6]).index.names == ["quantile", "u"]
    assert_allclose(fit.mte([0.2, 0.8]).loc[0.8], fit.mte(0.8))


def test_summary_and_table(fit, model):
    text = repr(fit)
    assert max(map(len, text.splitlines())) <= 80
    for part in ("an equal shift in z1", "average derivative", "Heterogeneity", "Root-n p"):
        assert part in text
        assert part in fit._repr_html_()
    table = str(mr.table([fit, model.fit()]))
    assert f"{fit.params['q2.5']:.3f}" in table
    assert "First-stage F (shift)" in table


def test_effects_plot(fit, model):
    ax = fit.plot(band="uniform")
    drawn, order = lines(ax), ["q2.5", "q50", "q75"]
    assert_allclose(drawn["Policy effect"].get_ydata(), fit.params[order])
    assert_allclose(drawn["Apparent (naive) effect"].get_ydata(), fit.bias()["apparent"][order])
    assert_allclose(drawn["Mean effect"].get_ydata(), fit.params["mean"])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(fit.curve(band="uniform")["conf_high"].max())
    assert model.fit(quantiles=0.5).plot(ax=ax, label="Additive") is ax
    assert lines(ax)["Additive"].get_marker() == "o"
    assert "Mean effect" not in lines(ax)


@pytest.mark.parametrize("kind", ["effects", "bias", "mte"])
def test_bands_can_be_left_out(fit, kind):
    assert fit.plot(kind).collections
    assert not fit.plot(kind, band="none").collections
    assert not fit.plot(kind, band=False).collections


def test_the_first_stage_reads_as_in_mte(small):
    data = small.assign(x=small["x"].mask(small.index < 5))
    ours, theirs = (fit("y ~ d | x | z1", data, weights="w") for fit in (mr.uqe, mr.mte))
    pd.testing.assert_series_equal(ours.scores, theirs.scores)
    pd.testing.assert_frame_equal(ours.support, theirs.support)
    pd.testing.assert_frame_equal(ours.first_stage(), theirs.first_stage())
    drawn = [fit.plot("support").patches[0].get_data().values for fit in (ours, theirs)]
    assert_allclose(*drawn)


def test_diagnostics(model):
    fit = model.fit(degree=2, bandwidth=0.3, vcov="bootstrap", reps=5)
    strength = fit.first_stage_derivative()["statistic"] ** 2
    expected = {"shift_f": strength, "bandwidth": 0.3, "degree": 2, "failed_draws": 0}
    assert fit.diagnostics.to_dict() == expected


def test_bias_and_mte_plots(fit):
    drawn = lines(fit.plot("bias", quantiles=[0.2, 0.4]))
    parts = [drawn[f"Marginal {name}"].get_ydata() for name in ("heterogeneity", "selection")]
    assert_allclose(np.sum(parts, axis=0), fit.curve([0.2, 0.4], component="bias")["estimate"])
    drawn = lines(fit.plot("mte", at={"x": 1}))
    assert_allclose(drawn["q25"].get_ydata(), fit.mte(0.25, at={"x": 1})["estimate"])


def test_options_that_would_change_nothing_are_refused(fit, model):
    with pytest.raises(mr.OptionError, match="at= does not apply"):
        fit.plot(at={"x": 1})
    with pytest.raises(mr.OptionError, match="at= needs a fit with interact"):
        model.fit().mte(at={"x": 1})
    with pytest.raises(mr.OptionError, match="not one of"):
        fit.effects(component="naive")
