"""Theorem 4.1's MTE(x, q, p), under endogenous membership."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"


def test_the_surface_is_the_true_plane_and_the_tests_of_the_coefficients():
    data = mr.simulate.latent_groups(6000, endogenous_membership=True).data
    fit = mr.group_mte(FORMULA, data, membership="x + w", endogenous_membership=True, starts=1)
    surface = fit.surface([0.2, 0.7], [0.3, 0.9], at={"x": 0.5})
    group, q, u = (surface.index.get_level_values(name).to_numpy() for name in ("group", "q", "u"))
    truth = 3 - group - 0.5 * (ndtri(q) + ndtri(u))
    assert (np.abs(surface["estimate"] - truth) < 3 * surface["std_error"]).all()
    terms = {"Intercept": 1, "x": 0.5, "membership error": ndtri(0.2), "choice error": ndtri(0.9)}
    weights = fit.params * 0
    for term, value in terms.items():
        weights[2, f"Y1-Y0: {term}"] = value
    expected = weights @ fit.params, np.sqrt(weights @ fit.cov_params() @ weights)
    assert_allclose(surface.loc[2, 0.2, 0.9][:2], expected)
    at_means, given = (fit.surface(0.3, 0.6, at=at) for at in (None, {"x": data["x"].mean()}))
    assert_allclose(at_means, given, rtol=0.01, atol=1e-6)
    with pytest.raises(mr.OptionError, match="membership"):
        fit.surface(1.0)


def test_exogenous_membership_has_no_surface():
    fit = mr.group_mte(FORMULA, mr.simulate.latent_groups(strength=2).data, starts=1)
    with pytest.raises(mr.OptionError, match="endogenous_membership=True"):
        fit.surface()
