import dataclasses

import numpy as np
import pytest

import mtereg as mr


def test_statsmodels_names(toy):
    fit = toy()
    assert fit.params.to_dict() == {"Intercept": 4.0, "exper": 0.04}
    np.testing.assert_allclose(fit.bse, [0.5, 0.01])
    np.testing.assert_allclose(fit.tvalues, [8, 4])
    assert fit.pvalues["exper"] == pytest.approx(6.334248e-5)
    np.testing.assert_allclose(fit.cov_params(), np.diag([0.25, 1e-4]))
    assert fit.nobs == 3010


def test_intervals_follow_the_fit_unless_alpha_is_given(toy):
    fit = toy(level=0.9)
    assert fit.conf_int().loc["Intercept", "conf_high"] == pytest.approx(4 + 0.5 * 1.6448536)
    assert fit.conf_int(0.05).loc["Intercept", "conf_low"] == pytest.approx(4 - 0.5 * 1.959964)
    with pytest.raises(mr.OptionError, match="alpha must be"):
        fit.conf_int(5)


def test_a_result_cannot_be_changed(toy):
    fit = toy()
    before = repr(fit)
    for frame in (fit.tidy(), fit.cov_params()):
        frame.iloc[0, 0] = 99.0
        frame.index.name = "changed"
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit._info = None
    assert fit.params.iloc[0] == 4
    assert fit.cov_params().iloc[0, 0] == 0.25
    assert fit.tidy().index.name is None
    assert repr(fit) == before


def test_tab_completion_shows_only_public_members(toy):
    names = dir(toy())
    assert {"effects", "summary", "tidy"} <= set(names)
    assert not [name for name in names if name.startswith("_")]
