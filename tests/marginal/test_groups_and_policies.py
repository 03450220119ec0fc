"""Effects by group, summary statistics, the value of policies, and other populations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mtereg as mr

pytestmark = pytest.mark.filterwarnings("ignore::mtereg.MteregWarning")

FORMULA = "y ~ d | x + f | z"
DESIGNS = {
    "contrast": {"method": "contrast"},
    "efficient": {"method": "efficient", "weights": "w"},
    "mle": {"method": "mle"},
    "jackknife": {"method": "liv", "cluster": "g"},
    "absorbed": {"absorb": "g", "weights": "w"},
    "bootstrap": {"method": "separate", "vcov": "bootstrap", "reps": 10},
}
BOTH = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(1)
    (x, z, v, e), f = rng.standard_normal((4, 1500)), rng.integers(2, size=1500)
    d = v <= 0.5 * x + z
    y = x + e + d * (1 + 0.4 * x + f - 2 * (stats.norm.cdf(v) - 0.5))
    columns = {"y": y, "d": d * 1, "x": x, "z": z, "f": f, "w": rng.uniform(0.5, 2, 1500)}
    return pd.DataFrame(columns).assign(g=np.arange(1500) % 10, hand=rng.choice(["l", "r"], 1500))


@pytest.fixture(scope="module", params=DESIGNS)
def fit(request, people):
    return mr.mte(FORMULA, people, **DESIGNS[request.param])


def weights_of(fit, people):
    return people["w"] if fit._info.sample.weights else None


def test_groups_are_the_subgroups(fit):
    frame = fit.effects(by="f")
    assert frame.index.names == ["group", "effect"]
    own = fit.effects(subgroup="f == 1")
    assert_allclose(frame.loc[1][list(own)], own, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}])
def test_equality_is_the_test_of_the_coefficient_if_nothing_else_varies(people, options):
    fit = mr.mte(
        "y ~ d | f | z",
        people.assign(y=people["y"] - people["f"] * people["d"]),
        method="separate",
        **options,
    )
    found = fit.effects(by="f").loc[(0, "ATE"), "p_equal"]
    assert_allclose(found, fit.tidy().loc["Y1-Y0: f", "p_value"], rtol=1e-6)


def test_groups_in_curves_figures_and_tables(people):
    fit = mr.mte(FORMULA, people)
    curve = fit.curve(subgroup="f == 1")
    assert_allclose(fit.curve(by="f").loc[1], curve)
    for ax, label in ((fit.plot(by="f"), "f = 1"), (fit.plot(subgroup="f == 1"), "f == 1")):
        (line,) = (line for line in ax.lines if line.get_label() == label)
        assert_allclose(line.get_ydata(), curve["estimate"])
    assert mr.table(fit.effects(by="f + (x > 0)")).to_frame().shape[1] == 5
    legend = mr.plot_effects(fit.effects(by="f"), keep="ATE").get_legend()
    assert [text.get_text() for text in legend.texts] == ["f = 0", "f = 1"]
    with pytest.warns(mr.IdentificationWarning, match="group-not-in-model"):
        assert list(fit.effects(by="hand").index.unique(0)) == ["l", "r"]


def test_the_first_stage_by_group_is_each_groups_regression(people):
    found = mr.mte(FORMULA, people, weights="w").first_stage(by="hand")
    for hand, rows in people.groupby("hand"):
        peer = smf.wls("d ~ z + x + f", rows, weights=rows["w"]).fit(cov_type="HC0")
        assert_allclose(found.loc[(hand, "z"), BOTH], [peer.params["z"], peer.bse["z"]])


def test_leniency_leaves_out_so_that_idle_judges_move_nobody():
    data = mr.simulate.judges(courts=12, cases=30).data
    real = mr.mte("y ~ d | x | factor(judge)", data, absorb="court").first_stage(by="x > 0")
    assert (real["conf_low"] > 0).all()
    data["d"] = np.random.default_rng(0).integers(2, size=len(data))
    idle = mr.mte("y ~ d | x | factor(judge)", data, absorb="court").first_stage(by="x > 0")
    assert (idle["statistic"].abs() < 3).all()


def test_summary_statistics(people):
    data = people.assign(age=people["x"].mask(people.index < 100), y=people["y"].shift())
    found = mr.mte(FORMULA, data).describe("age + hand + (x > 0)")
    used = data.iloc[1:]
    by_arm = used.groupby("d")["age"].agg(["mean", "std"]).to_numpy().ravel()
    assert_allclose(found.loc["age"].iloc[:6], [*used["age"].agg(["mean", "std"]), *by_arm])
    assert found["rows"].tolist() == [1400, 1499, 1499, 1499]
    assert_allclose(found["mean"].iloc[2:], [(used["hand"] == "r").mean(), (used["x"] > 0).mean()])
    row = mr.mte(FORMULA, people, weights="w").describe("x").iloc[0]
    peer = smf.wls("x ~ d", people, weights=people["w"]).fit(cov_type="HC0")
    assert_allclose(row[["difference", "difference_se"]], [peer.params["d"], peer.bse["d"]])
    assert mr.table(found).to_frame().shape == (4, 9)


def test_a_policys_rows_agree_with_its_prte(fit):
    policy = {"z": lambda z: z + 0.5}
    frame = fit.policy(policy, cost=0.7)
    moved, total, net, prte = frame["estimate"]
    assert_allclose(frame.loc["PRTE", BOTH], fit.prte(policy).loc["PRTE", BOTH], rtol=1e-6)
    assert_allclose([total / moved, total - 0.7 * moved], [prte, net], rtol=1e-6)
    if fit._info.variance.kind.is_analytic:  # at its break-even cost, net has the PRTE's error
        error = fit.policy(policy, cost=prte).loc["net", "std_error"]
        assert_allclose(error, moved * frame.loc["PRTE", "std_error"], rtol=1e-6)


def test_the_share_moved_is_that_of_a_linear_probability_model(people):
    fit = mr.mte(FORMULA, people, absorb="g", method="liv")
    peer = smf.ols("d ~ z + x + f + C(g)", people).fit(cov_type="HC0")
    moved = fit.policy({"z": lambda z: z + 0.1}).loc["moved", BOTH]
    assert_allclose(moved, [0.1 * peer.params["z"], 0.1 * peer.bse["z"]], rtol=1e-6)
    # The same instruments in another order move nobody on net, and still change the outcome.
    swapped = fit.policy({"z": people["z"].to_numpy()[::-1]})["estimate"]
    assert abs(swapped["moved"]) < 1e-9
    assert abs(swapped["total"]) > 1e-3


def test_a_rule_gains_the_atu_and_loses_the_att(fit, people):
    weights, d, rule = weights_of(fit, people), people["d"], people["x"] > 0.3
    for treat, effect in ((np.ones(1500), "ATU"), (np.zeros(1500), "ATT")):
        found = fit.policy(treat=treat).loc["PRTE", BOTH]
        assert_allclose(found, fit.effects().loc[effect, BOTH], rtol=1e-6)
    gain = fit.effects(subgroup=rule).loc["ATU", "estimate"] * (rule & (d == 0))
    loss = fit.effects(subgroup=~rule).loc["ATT", "estimate"] * (~rule & (d == 1))
    expected = [np.average(values, weights=weights) for values in (rule - d, gain - loss)]
    assert_allclose(fit.policy(treat="x > 0.3")["estimate"].iloc[:2], expected, rtol=1e-6)


def test_with_an_offer_a_rule_agrees_with_the_doubly_robust_att(people):
    data = people.assign(z=people["z"] > 0, d=people["d"] * (people["z"] > 0))
    fit = mr.mte(FORMULA, data)
    nobody = fit.policy(treat=np.zeros(1500))
    assert_allclose(nobody.loc["PRTE", BOTH], fit.effects().loc["ATT", BOTH], rtol=1e-6)
    with pytest.warns(mr.IdentificationWarning, match="policy's effect is not identified"):
        frame = fit.policy(treat="x > 0")
    assert frame["estimate"].isna().tolist() == [False, True, True, True]
    found = fit.effects(population=data)["estimate"]
    assert found.isna().tolist() == [True, False, True, True]


def test_another_population(fit, people):
    if fit._fit.design.absorbed:
        with pytest.raises(mr.OptionError, match="absorb"):
            fit.effects(population=people)
        return
    own, found = fit.effects(), fit.effects(population=people)
    assert_allclose(found.loc["ATE", "estimate"], own.loc["ATE", "estimate"], rtol=1e-6)
    assert_allclose(found["estimate"], own["estimate"].iloc[:4], atol=0.03)
    assert_allclose(found["std_error"], own["std_error"].iloc[:4], rtol=0.2)


def test_a_population_of_one_gets_that_rows_prediction(people):
    fit, one = mr.mte(FORMULA, people, method="contrast"), people.iloc[[5]]
    found = fit.effects(population=one)
    assert_allclose(found.loc[["ATE"], BOTH], fit.predict(one)[BOTH], rtol=1e-6)
    assert_allclose(found.loc["ATU", "estimate"], fit.predict(one, effect="ATU")["estimate"])


def test_a_population_beyond_the_sample_is_counted(people):
    population = pd.DataFrame({"x": [0, 1, 2, 9.0], "f": 1})
    with pytest.warns(mr.ExtrapolationWarning, match="25.0% of the population"):
        frame = mr.mte(FORMULA, people).effects(population=population)
    assert list(frame.index) == ["ATE"]
    assert "lacks 'z'" in " ".join(str(frame).split())


def test_the_first_stage_by_group_allows_for_small_cells(people):
    """The errors are HC2's, within the few rows that a fixed effect has in a group."""
    data = people.iloc[:600].assign(cell=np.arange(600) // 6, f=np.arange(600) % 2)
    ours = mr.mte("y ~ d | 1 | z", data, absorb="cell", propensity="linear").first_stage(by="f")
    theirs = smf.ols("d ~ z + C(cell)", data.query("f == 1")).fit(cov_type="HC2")
    assert_allclose(ours.loc[(1, "z"), "estimate"], theirs.params["z"])
    assert_allclose(ours.loc[(1, "z"), "std_error"], theirs.bse["z"], rtol=0.02)


def test_groups_that_the_model_makes_equal_have_no_test(people):
    frame = mr.mte("y ~ d | 1 | z", people).effects(by="f")
    assert frame.loc[0, "p_equal"].isna().tolist() == [True] + [False] * 8


def test_a_prte_of_moves_that_nearly_cancel_has_fiellers_interval(people):
    fit, rule = mr.mte(FORMULA, people, method="liv"), "x > -0.2"
    for end in fit.policy(treat=rule).loc["PRTE", ["conf_low", "conf_high"]]:
        assert_allclose(fit.policy(treat=rule, cost=end).loc["net", "p_value"], 0.05)
    mirror = {"z": lambda z: 2 * z.mean() - z}
    for frame in (lambda: fit.policy(mirror), lambda: fit.prte(mirror, subgroup="f == 1")):
        with pytest.warns(mr.IdentificationWarning, match="no-net-moves"):
            row = frame().loc["PRTE"]
        assert np.isnan(row["p_value"])
        assert (row["conf_low"], row["conf_high"]) == (-np.inf, np.inf)


def test_a_rule_says_that_it_leaves_out_rows_without_a_value(people):
    fit = mr.mte(FORMULA, people.assign(age=people["w"].mask(people.index < 40)))
    with pytest.warns(mr.DataWarning, match="40 rows"):
        fit.policy(treat="age > 0")


def test_efficient_predictions_differ_from_the_ate_by_far_less_than_its_error():
    fit = mr.mte("y ~ d | x | z", mr.simulate.roy(20_000, shape="linear").data, method="efficient")
    ate, error = fit.effects().loc["ATE", BOTH]
    assert abs(fit.predict()["estimate"].mean() - ate) < 0.05 * error


def test_refusals(people):
    fit = mr.mte(FORMULA, people, vcov="none")
    assert fit.effects(by="f")["p_equal"].isna().all()
    for call, message in [
        (lambda: fit.effects(by="x"), "1,500 group"),
        (lambda: fit.effects(by="y > 0"), "treatment affects"),
        (lambda: fit.first_stage(by="d"), "treatment affects"),
        (lambda: fit.effects(by=people["f"]), "by name"),
        (lambda: fit.effects(by="f", subgroup="x > 0"), "together with by"),
        (lambda: fit.effects(by="f", population=people), "together with population"),
        (lambda: fit.plot("support", by="f"), "support"),
        (lambda: fit.policy(), "either a policy"),
        (lambda: fit.policy(np.sqrt, treat="x > 0"), "either a policy"),
        (lambda: fit.policy(treat="x"), "true or false"),
        (lambda: fit.policy(treat=people["d"]), "moves nobody"),
        (lambda: fit.policy({"z": lambda z: z}), "moves nobody"),
        (lambda: fit.describe(["x"]), "as text"),
    ]:
        with pytest.raises(mr.MteregError, match=message):
            call()
