"""Powers and products that the formula leaves out, of the covariates and in the first stage."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x + w + u + kind | z"


def confounded(shape, n=6000):
    """No effect, with the instrument and the outcome both depending on `shape`."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((n, 6)), columns=[*"xwuzve"])
    data["kind"], data["group"] = rng.choice([*"abc"], n), np.arange(n) % 25
    data["z"] += 0.4 * shape(data)
    return data.assign(
        d=data.eval("v < 0.6 * x + 0.7 * z"), y=data.eval("x + 0.5 * v + e") + 0.5 * shape(data)
    )


@pytest.mark.parametrize(
    ("shape", "added"),
    [
        (lambda s: s.w * s.u, "w:u"),
        (lambda s: s.w**2 - 1, "powers of w"),
        (lambda s: 2 * s.w * (s.kind == "b"), "w:kind"),
    ],
)
def test_a_term_that_confounds_the_instrument_is_added(shape, added):
    model = mr.UQE(FORMULA, confounded(shape))
    fit, without = (model.fit(quantiles=[0.1, 0.9], covariate_index=i) for i in (None, True))
    assert f"adds {added}\n" in str(fit)
    assert fit.warnings == ()
    assert fit.tvalues.abs().max() < 2.6
    assert without.tvalues["mean"] > 4
    assert fit.mte("mean", [0.5])["statistic"].abs().max() < 2.6


def test_nothing_is_added_to_a_linear_model():
    assert "adds" not in str(mr.uqe(FORMULA, confounded(lambda s: 0)))


def test_an_added_term_is_a_common_covariate_outside_the_first_stage():
    data = confounded(lambda s: s.w * s.u, 2000).assign(weight=lambda s: np.exp(0.3 * s.x))
    options = {"quantiles": 0.5, "weights": "weight", "cluster": "group"}
    found = mr.uqe(FORMULA, data, **options)
    given = mr.uqe(FORMULA, data, common="w:u", first_stage="x + w + u + kind + z", **options)
    assert_allclose(found.effects(), given.effects(), rtol=1e-6)


def test_a_covariate_that_acts_through_its_logarithm_in_any_units():
    data = confounded(lambda s: s.w, 2000).assign(w=lambda s: np.exp(1.5 * s.w))
    moved = data.assign(w=2000 + 1e4 * data["w"]).iloc[::-1]
    first, second = (mr.uqe(FORMULA, d, quantiles=0.5, cluster="group") for d in (data, moved))
    assert "adds asinh(w)" in str(first)
    assert first.tvalues.abs().max() < 2.6
    assert first.mte("mean", [0.5])["statistic"].abs().max() < 2.6
    assert first.warnings == ()
    assert_allclose(first.effects(), second.effects(), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"first_stage": "x + w + z + u"}])
def test_a_wrong_first_stage_is_reported_with_a_cure_that_works(options):
    """z moves only those with a high w, who gain 2 where the others gain nothing."""
    data = confounded(lambda s: 0).assign(w=lambda s: np.where(s.w > 0, "high", "low"))
    data["d"] = data["v"] < data["z"] * (data["w"] == "high") + 0.6 * data["u"]
    data["y"] += 2 * data["d"] * (data["w"] == "high")
    with pytest.warns(mr.IdentificationWarning, match="first stage has the wrong form"):
        wrong = mr.uqe("y ~ d | x + w | z + u", data, quantiles=0.5, **options)
    terms, where = re.search("Add (.*) to (.*), or", wrong.warnings[0]).groups()
    assert where == ("first_stage=" if options else "the instruments")
    cured = mr.uqe(f"y ~ d | x + w | z + u + {terms}", data, quantiles=0.5)
    assert cured.warnings == ()
    assert abs(cured.params["mean"] - 2) < 2.6 * cured.bse["mean"] < abs(wrong.params["mean"] - 2)
