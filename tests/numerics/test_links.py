import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mtereg.numerics.links import LOGIT, PROBIT

pytestmark = pytest.mark.parametrize(
    ("link", "law"), [(PROBIT, stats.norm), (LOGIT, stats.logistic)], ids=["probit", "logit"]
)


def derivative(function, points, step=1e-4):
    return (function(points + step) - function(points - step)) / (2 * step)


def test_distribution_matches_scipy(link, law):
    index = np.linspace(-6, 4, 21)
    assert_allclose(link.cdf(index), law.cdf(index))
    assert_allclose(link.pdf(index), law.pdf(index))
    assert_allclose(link.quantile(law.cdf(index)), index, atol=1e-9)
    assert_allclose(link.log_pdf_slope(index), derivative(law.logpdf, index), atol=1e-7)


@pytest.mark.parametrize("reach", [5, 34, 800])
def test_log_cdf_and_its_derivatives_hold_far_into_the_tails(link, law, reach):
    index = np.linspace(-reach, reach, 41)
    value, slope, curvature = link.log_cdf(index)
    assert_allclose(value, law.logcdf(index), atol=1e-14)
    assert_allclose(slope, derivative(law.logcdf, index), rtol=1e-6, atol=1e-12)
    assert_allclose(curvature, -derivative(lambda t: link.log_cdf(t)[1], index), atol=1e-7)
