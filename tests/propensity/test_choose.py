"""What every first stage promises, and the choice among them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

from mtereg.errors import IdentificationError, OptionError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.regressors import Regressors
from mtereg.propensity.choose import BUILT_IN, fit_first_stage, is_learner
from mtereg.propensity.index import IndexStage
from mtereg.propensity.stage import SCORE_MARGIN

every_stage = pytest.mark.parametrize("propensity", [*BUILT_IN, LogisticRegression()], ids=str)


@every_stage
@pytest.mark.parametrize("clustered", [False, True])
def test_row_order_column_order_and_units_change_nothing(propensity, clustered, draw, fit):
    data = draw(800)
    values = np.column_stack([data.values, data.rng.exponential(size=data.n)])
    weights = data.rng.uniform(0.5, 2, data.n)
    clusters = np.arange(data.n) % 40 if clustered else None
    base = fit(propensity, values, data.d, weights, clusters)
    rows = data.rng.permutation(data.n)
    changed = (values * [1, 1e4, 1e-3] + [0, 2e6, 5])[rows][:, ::-1]
    relabelled = 39 - clusters[rows] if clustered else None
    other = fit(propensity, changed, data.d[rows], 7 * weights[rows], relabelled)
    assert_allclose(other.scores, base.scores[rows], atol=1e-7)


@every_stage
def test_weights_undo_sampling_on_the_treatment(propensity, draw, fit):
    data = draw(6000)
    kept = (data.d == 0) | (data.rng.random(data.n) < 1 / 3)
    weights = 1 + 2 * data.d[kept]
    weighted = fit(propensity, data.values[kept], data.d[kept], weights)
    plain = fit(propensity, data.values[kept], data.d[kept])
    assert abs(np.mean(weighted.scores - data.p[kept])) < 0.03
    assert np.mean(plain.scores - data.p[kept]) < -0.15


@every_stage
def test_rows_of_weight_zero_get_scores_but_have_no_say(propensity, draw, fit):
    data = draw()
    stage = fit(propensity, data.values, data.d)
    # Leaving out most treated rows must lower every kind of score.
    weights = np.where((data.d == 1) & (data.rng.random(data.n) < 0.7), 0.0, 1.0)
    refit = stage.refit(Sampling(data.n, weights / weights.mean()))
    assert refit.label == stage.label
    assert ((refit.scores >= SCORE_MARGIN) & (refit.scores <= 1 - SCORE_MARGIN)).all()
    used = weights > 0
    assert refit.scores[used].mean() == pytest.approx(data.d[used].mean(), abs=0.01)


@every_stage
def test_pickles_and_predicts_missing_for_missing(propensity, draw, fit):
    data = draw()
    before = data.values.copy()
    stage = fit(propensity, data.values, data.d)
    new = np.array([[1, 0.3], [0, np.nan], [0, -1]])
    predicted = pickle.loads(pickle.dumps(stage)).predict(new)
    assert_array_equal(predicted, stage.predict(new))
    assert np.isnan(predicted).tolist() == [False, True, False]
    assert_array_equal(data.values, before)


@pytest.mark.parametrize("propensity", BUILT_IN)
def test_predicting_the_sample_gives_its_scores(propensity, draw, fit):
    data = draw()
    stage = fit(propensity, data.values, data.d)
    assert_allclose(stage.predict(data.values), stage.scores, atol=1e-12)
    assert isinstance(stage, IndexStage) == (propensity != "kernel")


@pytest.mark.parametrize("propensity", [*BUILT_IN, LogisticRegression(C=1e4)], ids=str)
def test_the_treatment_as_a_column_is_refused(propensity, draw, fit):
    data = draw(500)
    with pytest.raises(IdentificationError, match="built from the treatment"):
        fit(propensity, np.column_stack([data.z, data.d]), data.d)


@pytest.mark.parametrize("propensity", ["probit", "series", "kernel"])
def test_blocks_side_by_side_are_one_matrix(propensity, draw, fit):
    data = draw()
    blocks = [np.empty((data.n, 0)), data.x[:, None], data.z[:, None]]
    stage = fit_first_stage(propensity, blocks, ["x", "z"], data.d, Sampling(data.n))
    assert_allclose(stage.scores, fit(propensity, data.values, data.d).scores, atol=1e-12)


def test_ready_regressors_are_reused(draw, fit):
    data = draw()
    regressors = Regressors(data.values)
    assert fit("logit", data.values, data.d, regressors=regressors).model.regressors is regressors


@pytest.mark.parametrize(
    ("propensity", "options", "message"),
    [
        ("kernal", {}, "Did you mean 'kernel'"),
        ("probit", {"folds": 3}, "folds= does not apply"),
        (np.full(100, 0.5), {"folds": 3}, "folds= does not apply"),
        (LogisticRegression, {}, r"Write LogisticRegression\(\)"),
        (0.5, {}, "not float"),
    ],
)
def test_bad_choices_are_refused(propensity, options, message, draw, fit):
    data = draw(100)
    with pytest.raises(OptionError, match=message):
        fit(propensity, data.values, data.d, **options)


def test_only_estimator_objects_are_learners():
    assert is_learner(LogisticRegression())
    assert not any(map(is_learner, [LogisticRegression, "probit", np.zeros(3), None]))
