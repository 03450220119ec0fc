"""B-splines, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from mtereg.numerics.splines import BSplines


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 10])
@pytest.mark.parametrize("knots", [[], [0.4], [0.001, 0.3, 0.31, 0.9]])
def test_values_derivatives_and_integrals_match_scipy(degree, knots):
    ours, u = BSplines(degree, np.array(knots)), np.r_[np.linspace(0, 1, 201), knots, 0.0005]
    peer = BSpline(np.r_[[0] * (degree + 1), knots, [1] * (degree + 1)], np.eye(ours.size), degree)
    assert_allclose(ours.value(u), peer(u).T, atol=1e-10)
    assert_allclose(ours.derivative(u), peer(u, 1).T, atol=1e-7)
    assert_allclose(ours.integral(u), peer.antiderivative()(u).T, atol=1e-10)
