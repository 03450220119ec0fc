# %% [markdown]
# # Heavy drinking and blood pressure, with a genetic instrument
#
# Patel, DiTraglia and Burgess (2026) ask whose blood pressure suffers most from more than 14 units
# of alcohol a week. Their instrument is a genetic risk score for drinking, and a person's
# resistance to the treatment stands for health consciousness.
#
# Their UK Biobank data are restricted. These are simulated, with their sample's size and shares and
# with their estimates as the truth, so they show how such a study goes, and nothing about
# alcohol. Blood pressure is in standard deviations of 19.8 mmHg.

# %%
from pathlib import Path

import numpy as np
import pandas as pd

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)

people, truth = mr.simulate.genetic_study()
model = mr.MTE("pressure ~ drinks | woman | risk_score", people)

# %% [markdown]
# ## Their estimator
#
# The first stage is a kernel regression, and like theirs a local mean. The efficient method keeps
# errors in those scores from having a first-order effect.

# %%
fit = model.fit(method="efficient", propensity=mr.Kernel(local="mean"))
print(fit)

# %% [markdown]
# The instrument is strong by its F statistic, yet it moves the chance of drinking by only a few
# points within each sex, as in their Figure 4. The ATE lies near those people's effects. The
# ATT and the ATU extend the straight line far beyond them, and are much less precise.

# %%
fit.plot("support").figure.savefig(output / "genetic_support.png", dpi=150)
ax = fit.plot()
resistance = np.linspace(0, 1, 101)
ax.plot(resistance, truth["MTE"](resistance), ":", color="black")
ax.figure.savefig(output / "genetic_curve.png", dpi=150)

# %% [markdown]
# The second figure is their Figure 5, with the true curve dotted. Here is their Table 3. Their
# errors are smaller than these data give.

# %%
effects = fit.effects().loc[["ATE", "ATT", "ATU", "ASG"], ["estimate", "std_error"]]
effects["truth"] = [truth[name] for name in effects.index]
effects["their estimate"] = [0.379, 0.952, -0.282, 1.235]
effects["their error"] = [0.051, 0.341, 0.349, 0.684]
print(effects.round(3))

# %% [markdown]
# ## How much does the first stage matter?
#
# A local mean flattens the scores, the more so the wider its bandwidth. Conventional local IV takes
# them at face value, and the efficient method corrects for it. A local line, our default, does not
# flatten them, and there the two methods agree.

# %%
kernels = {
    "Mean": mr.Kernel(local="mean"),
    "Mean, 1.5 times": mr.Kernel(local="mean", adjust=1.5),
    "Line": mr.Kernel(),
}
fits = {
    (method, name): model.fit(method=method, propensity=kernel)
    for method in ("efficient", "liv")
    for name, kernel in kernels.items()
}
estimates = pd.Series({key: own.effects().loc["ATE", "estimate"] for key, own in fits.items()})
print(estimates.unstack(0).loc[list(kernels)].round(3))

efficient = {name: fits["efficient", name] for name in kernels}
widths = [own.diagnostics["bandwidth[risk_score]"] for own in efficient.values()]
table = mr.table(
    efficient, keep=["ATE", "ATT", "ATU", "ASG"], rows={"Bandwidth": widths}, footer=False
)
print(table)
table.to_latex(output / "genetic_bandwidths.tex")

# %% [markdown]
# ## What needs no straight line?
#
# The effect on those whom a slightly higher risk score would move is within the instrument's reach.
# It is the row `MPRTE_index`, and can be given for each sex.

# %%
print(mr.table(fit.effects(by="woman"), keep="MPRTE_index", titles=["Men", "Women", "Equal"]))
