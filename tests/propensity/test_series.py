import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

from mtereg.errors import OptionError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.links import LOGIT, PROBIT
from mtereg.propensity.series import series_model


def by_hand(x, z, degree, dummies=True):
    terms = [x, *(z**k for k in range(1, degree + 1))]
    terms += [x * z**k for k in range(1, degree) if dummies]
    return sm.add_constant(np.column_stack(terms))


def test_matches_a_probit_on_terms_written_by_hand(draw):
    data = draw()
    model = series_model("cubic", data.values, ["x", "z"], data.d, PROBIT, 3)
    stage = model.fit(Sampling(data.n))
    peer = sm.Probit(data.d, by_hand(data.x, data.z, 3)).fit(disp=0)
    assert model.names[2:] == ("x:center(z)", "center(z)^2", "x:center(z)^2", "center(z)^3")
    assert_allclose(stage.scores, peer.predict(), atol=1e-8)
    moved = data.values + np.array([0, 0.5])
    assert_allclose(stage.predict(moved), peer.predict(by_hand(*moved.T, 3)), atol=1e-8)


def test_powers_of_a_calendar_year_keep_their_digits(draw):
    data = draw()
    scores = [
        series_model("", values, "xz", data.d, LOGIT, 5).fit(Sampling(data.n)).scores
        for values in (data.values, data.values + np.array([0, 2000]))
    ]
    assert_allclose(*scores, atol=1e-9)


def test_discrete_columns_are_saturated_and_no_more(draw):
    data = draw()
    level = data.rng.integers(3, size=data.n)
    means = np.bincount(level, data.d) / np.bincount(level)
    for values in (level[:, None] * 1.0, np.eye(3)[level][:, 1:]):
        model = series_model("", values, "ab"[: values.shape[1]], data.d, LOGIT, 4)
        assert len(model.names) == 2
        assert_allclose(model.fit(Sampling(data.n)).scores, means[level], atol=1e-9)


def test_too_many_terms_are_refused(draw):
    data = draw()
    values = data.rng.normal(size=(data.n, 12))
    with pytest.raises(OptionError, match="degree 3 in 12 first-stage columns needs more than 150"):
        series_model("", values, list("abcdefghijkl"), data.d, LOGIT, 3)


@pytest.mark.parametrize(
    ("index", "label"),
    [
        (lambda x, z: z - x, "degree 1"),
        (lambda x, z: z - 1.5 * x * z, "degree 2"),
        (lambda x, z: 0.5 * z**3 - z, "degree 3, additive dummies"),
    ],
)
def test_the_choice_has_statsmodels_lowest_aic(index, label, draw, fit):
    data = draw(3000, seed=2)
    treatment = data.rng.random(data.n) < special.expit(index(data.x, data.z))
    candidates = [by_hand(data.x, data.z, k, dummies) for k in (1, 2, 3) for dummies in (0, 1)]
    best = min((sm.Logit(treatment, w).fit(disp=0) for w in candidates), key=lambda f: f.aic)
    stage = fit("series", data.values, treatment)
    assert stage.label == f"series logit ({label})"
    assert_allclose(stage.scores, best.predict(), atol=1e-8)


def test_many_dummies_stay_additive(draw, fit):
    data = draw(2000)
    dummies = data.rng.integers(2, size=(data.n, 20))
    treatment = data.rng.random(data.n) < special.expit(data.z**2 - 1)
    stage = fit("series", np.column_stack([dummies, data.z]), treatment)
    assert "additive dummies" in stage.label
    assert not stage.notes


def test_says_so_when_only_a_plain_logit_is_possible(draw, fit):
    data = draw()
    stage = fit("series", data.rng.normal(size=(data.n, 20)), data.d)
    assert "plain logit" in str(stage.notes[0])
