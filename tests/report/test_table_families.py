import doctest

import numpy as np
import pytest

import mtereg as mr

CALLS = {
    "mte": (mr.mte, "y ~ d | x | z", lambda: mr.simulate.roy(1500), {}),
    "group_mte": (mr.group_mte, "y ~ d | x | z1 | z2", mr.simulate.latent_groups, {}),
    "group_late": (
        mr.group_late,
        "y ~ d | 1 | z1 | z2",
        lambda: mr.simulate.latent_groups(binary=True),
        {},
    ),
    "uqe": (mr.uqe, "y ~ d | 1 | z", mr.simulate.policy_shift, {"quantiles": [0.1, 0.5]}),
    "lee_bounds": (mr.lee_bounds, "y ~ d", mr.simulate.selected_doses, {"grid": [0.2, 0.8]}),
    "dte": (mr.dte, "y ~ d | x | z", mr.simulate.latent_types, {"types": 3}),
}


@pytest.fixture(scope="module")
def fits():
    return {
        name: estimate(formula, simulate().data, **options)
        for name, (estimate, formula, simulate, options) in CALLS.items()
    }


@pytest.mark.parametrize("family", CALLS)
def test_a_column_holds_the_fits_effects_at_the_level_asked_for(fits, family):
    effects = fits[family].effects(level=0.8)
    table = mr.table(fits[family], below="conf_int", level=0.8, stars=False, footer=False, digits=4)
    frame = table.to_frame()
    assert list(frame.index[::2]) == list(effects.index)
    for i, (_, row) in enumerate(effects.iterrows()):
        top = "{estimate:z.4f}" if "estimate" in row else "[{lower:z.4f}, {upper:z.4f}]"
        assert frame.iloc[2 * i, 0] == top.format(**row)
        assert frame.iloc[2 * i + 1, 0] == "[{conf_low:z.4f}, {conf_high:z.4f}]".format(**row)


@pytest.mark.parametrize("family", CALLS)
def test_maketables_takes_every_family(fits, family):
    maketables = pytest.importorskip("maketables")
    fit = fits[family]
    shown = maketables.ETable([fit.for_maketables()]).df.to_string()
    assert all(f"{value:.3f}" in shown for value in fit.params if abs(value) > 0.01)
    assert f"{fit.nobs:,}" in shown


def test_every_panel_of_every_family_compiles_together(fits, pdflatex):
    table = mr.table(fits, panels=["effects", "coefficients", "first_stage"])
    log, printed = pdflatex(table.to_latex(form="standalone", size="small"))
    assert "Overfull" not in log
    assert all(word in printed for word in ("Share of winners", "0.2 to 0.8", "C. First stage"))


@pytest.mark.parametrize("function", [mr.table, mr.raw, mr.plot_effects])
def test_the_docstrings_examples_run(function):
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("family", CALLS)
def test_the_plot_of_effects_draws_every_familys_numbers(fits, family):
    effects, ax = fits[family].effects(level=0.8), mr.plot_effects(fits[family], level=0.8)
    spans = [np.array(lines.get_segments())[:, :, 0] for lines in ax.collections]
    np.testing.assert_allclose(spans[0], effects[["conf_low", "conf_high"]])
    if "estimate" in effects:
        np.testing.assert_allclose(ax.lines[0].get_xdata(), effects["estimate"])
    else:
        np.testing.assert_allclose(spans[1], effects[["lower", "upper"]])
    assert ax.get_xlabel() == "Effect on y (80% interval)"
