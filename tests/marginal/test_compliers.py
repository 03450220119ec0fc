"""Always-takers, compliers and never-takers."""

import numpy as np
import pymte
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import mtereg as mr


def test_angrist_evans():
    data = pymte.load_ae()
    frame = mr.mte("worked ~ morekids | 1 | samesex", data).compliers(covariates=data["black"])
    shares, outcomes = [0.302144, 0.058868, 0.638987], [0.437616, 0.463413, 0.548255, 0.583761]
    assert_allclose(
        frame["estimate"], [*shares, *outcomes, 0.079599, 0.043061, 0.064304], atol=1e-6
    )


@pytest.mark.parametrize("binary", [True, False])
def test_against_the_types_of_simulated_people(binary):
    rng = np.random.default_rng(1)
    (x, z, e), u = rng.standard_normal((3, 100_000)), rng.random(100_000)
    if binary:
        z = rng.random(len(x)) < expit(x)
    y0, y1, hidden = x + u + e + binary * x**2, 2 + 2 * x - u + e, u + rng.standard_normal(len(x))
    d, low, high = (u < ndtr(0.5 * x + value - 0.4) for value in (z, 0, 1))
    fit = mr.mte("y ~ d | x | z", {"y": np.where(d, y1, y0), "d": d, "x": x, "z": z * 1.0})
    frame = fit.compliers({"z": 0}, {"z": 1}, covariates={"x": x, "hidden": hidden})
    types = {"Always-takers": low, "Compliers": high & ~low, "Never-takers": ~high}
    columns = {"Y(0)": y0, "Y(1)": y1, "x": x, "hidden": hidden}
    truth = [
        types[kind].mean() if name == "Share" else columns[name][types[kind]].mean()
        for name, kind in frame.index
    ]
    assert (abs(frame["estimate"] - truth) < 3.5 * frame["std_error"]).all()
    assert frame["std_error"].max() < 0.06


def test_an_offer_has_no_always_takers(offers):
    frame = mr.mte("y ~ offered | x | z", offers).compliers("x")
    always = frame.xs("Always-takers", level="type")["estimate"]
    assert always["Share"] == 0
    assert always.drop("Share").isna().all()
    assert frame.loc["Share", "estimate"].sum() == pytest.approx(1)


def test_values_of_u(roy):
    frame = mr.mte("y ~ d | x | z", roy).compliers(0.2, 0.7)
    assert_allclose(frame.loc["Share", "estimate"], [0.2, 0.5, 0.3])
    gain = frame.loc[("Y(1)", "Compliers")] - frame.loc[("Y(0)", "Compliers")]
    late = mr.mte("y ~ d | x | z", roy, method="separate").late(0.2, 0.7)
    assert gain["estimate"] == pytest.approx(late["estimate"].item())


def test_in_a_table(offers):
    frame = mr.mte("y ~ two_sided | x | z", offers).compliers(["x"])
    lines = str(mr.table(frame, numbers=False)).splitlines()
    assert lines[1].split() == ["Always-takers", "Compliers", "Never-takers"]
    assert lines[3].split() == ["Share", *(f"{v:.3f}" for v in frame.loc["Share", "estimate"])]
    side_by_side = mr.table({"one": frame, "two": frame}, keep="Compliers")
    assert str(side_by_side).count("Compliers") == 4


@pytest.mark.parametrize(
    ("instrument", "ask", "error", "message"),
    [
        ("x2", lambda f: f.compliers(), mr.OptionError, "Give two values"),
        ("z", lambda f: f.compliers({"z": 1}, {"z": 0}), mr.IdentificationError, "lower take-up"),
        ("z", lambda f: f.compliers(["w"]), mr.MteregError, r"covariates=df\[\["),
        ("z", lambda f: f.compliers(covariates=3), mr.OptionError, "must be names"),
    ],
)
def test_bad_requests(instrument, ask, error, message, offers):
    with pytest.raises(error, match=message):
        ask(mr.mte(f"y ~ two_sided | x | {instrument}", offers))
