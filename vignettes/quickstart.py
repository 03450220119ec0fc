# %% [markdown]
# # Quickstart: who gains from a treatment?
#
# People choose a treatment partly because they expect to gain from it. The marginal treatment
# effect (MTE) is the mean effect on those with a given resistance u to taking it. We simulate
# such people, so that we know the truth.
#
# The estimates need an instrument `z` that moves the choice and, given the covariate `x`, is
# unrelated to the outcomes and the resistance; and a shape for the curve, here a line.

# %%
from pathlib import Path

import mtereg as mr

data, truth = mr.simulate.roy(5000, shape="linear")
fit = mr.mte("y ~ d | x | z", data)
print(fit)

# %% [markdown]
# The treated gain more (ATT) than the untreated would (ATU), and the test rejects a flat curve:
# people select on their gains. Here are the intervals beside the true values.

# %%
print(fit.effects().loc[["ATE", "ATT", "ATU"], ["conf_low", "conf_high"]].assign(truth=truth))

# %% [markdown]
# The curve falls: the most reluctant would lose from the treatment. The histograms under it
# show where each arm's propensity scores lie, and so where the curve rests on data.

# %%
output = Path("output")
output.mkdir(exist_ok=True)
fit.plot().figure.savefig(output / "mte.png", dpi=150)

fits = {"Efficient": fit, "Separate": mr.mte("y ~ d | x | z", data, method="separate")}
mr.table(fits).to_latex(output / "effects.tex", caption="Effects of the treatment")
print(f"\nWrote {output / 'mte.png'} and {output / 'effects.tex'}")
