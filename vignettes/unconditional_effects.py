# %% [markdown]
# # Would a larger grant narrow the wage distribution?
#
# A larger student grant would draw a few more people into college. We ask how that would move
# each quantile of wages in the whole population, and whether inequality would fall. The data
# are simulated, so that we can compare with the truth.
#
# We assume that, given ability, the grant on offer and the distance to college are unrelated to
# wages and to the reluctance to study; that a larger grant puts nobody off; and that a small
# expansion leaves everybody's potential wages as they are. People may sort into college on
# things we do not see. Here the reluctant would earn more with or without a degree.

# %%
from pathlib import Path

import numpy as np

import mtereg as mr

draws, truth = mr.simulate.policy_shift(20_000, effect=1, covariates=1, instruments=2)
data = draws.rename(columns={"y": "log_wage", "d": "college", "x": "ability"})
data["grant"] = 5 + data.pop("z1")  # in thousands
data["distance"] = 50 - 10 * data.pop("z2")

formula = "log_wage ~ college | ability | grant + distance"
model = mr.UQE(formula, data)
fit = model.fit(functionals=["variance", "q90-q10"])
print(fit)

# %% [markdown]
# Start with the first stage: another thousand of grant raises enrolment by about 18 percentage
# points, many times its standard error, so the instrument is strong.
#
# Effects are per unit of take-up. One more point of enrolment raises mean wages by about 1%,
# and the upper quantiles by more than the lower ones. The able gain most from college, so the
# policy widens the distribution: the variance and the gap between q90 and q10 both rise.
#
# Unconditional quantile regression, which takes college as random, misses most of the
# effect and has the wrong sign at the bottom. Nearly all its bias is marginal selection:
# graduates were keen to study, and the keen would have earned less than the others anyway.
#
# Next we draw the effects and the bias.

# %%
output = Path("output")
output.mkdir(exist_ok=True)
quantiles = np.arange(2, 19) / 20
ax = fit.plot(band="uniform", quantiles=quantiles)
ax.figure.savefig(output / "unconditional_effects.png", dpi=150)
fit.plot("bias").figure.savefig(output / "unconditional_bias.png", dpi=150)

curve = fit.curve(band="uniform")[["estimate", "conf_low", "conf_high"]]
print(curve.assign(truth=truth["curve"](curve.index)).round(3))

# %% [markdown]
# The uniform band holds for all quantiles at once, and it contains the truth.
#
# Who moves which quantile? The quantile MTE is the effect per entrant of a given reluctance.
# Keen entrants have low wages and lift the bottom of the distribution; reluctant ones lift the
# top.

# %%
ax = fit.plot("mte", quantiles=[0.1, 0.9])
ax.figure.savefig(output / "unconditional_mte.png", dpi=150)

# %% [markdown]
# The effect belongs to the policy, because the policy decides who enters. Compare raising the
# grant for everybody with raising it only for the less able half.

# %%
options = {"quantiles": [0.1, 0.5, 0.9], "functionals": "q90-q10"}
policies = {
    "Everybody": model.fit(**options),
    "Less able": mr.uqe(formula, data, shift_by="ability < 0", **options),
}
print(mr.table(policies))

# %% [markdown]
# The targeted grant adds less to the mean, but it raises the bottom more than the top, and so
# narrows the distribution.
#
# What if we did not know whom a policy draws in? Its effect would lie between the least and the
# greatest quantile MTE. These bounds are for entrants with scores from 0.2 to 0.8.

# %%
print(model.fit(quantiles=[0.1, 0.5, 0.9]).bounds(trim=0.2).round(2))

# %% [markdown]
# They are wide, and all include zero: the entrants might be only the very least able, or the very
# ablest. Knowing the policy is what makes the estimates above precise.
