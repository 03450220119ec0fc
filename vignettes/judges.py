# %% [markdown]
# # A judge design
#
# Defendants go by lot to one of their court's judges, some of whom detain far more often than
# others. We ask what detention does, and to whom. The data are simulated, so the answer is known:
# 200 judges in 40 courts hear 40 cases each, over five periods.
#
# We assume that the lot is fair within a court and a period, that judges matter only through
# detention, and that a stricter judge would detain everyone whom a milder one does.

# %%
from pathlib import Path

import mtereg as mr

data, truth = mr.simulate.judges(courts=40, cases=40)
model = mr.MTE("y ~ d | x | factor(judge)", data, absorb="court:period")
fit = model.fit()
print(fit)

# %% [markdown]
# First check the design. Prior convictions predict detention, so they would show it if strict
# judges drew harder cases. The plot shows how far judges differ, and that the share detained
# rises with their record in other cases.

# %%
print(fit.balance("priors + x").round(3))
print(fit.validity())

output = Path("output")
output.mkdir(exist_ok=True)
fit.plot("leniency").figure.savefig(output / "judges_leniency.png", dpi=150)

# %% [markdown]
# With 40 cases a judge, a defendant's own detention is a visible part of the judge's record. The
# fit has removed that bias. Without the correction the effects are too small, as 2SLS is.

# %%
fits = {"Leave-out": fit, "Uncorrected": model.fit(leave_out=False)}
names = ["ATE", "ATT", "ATU", "2SLS", "UJIVE"]
print(mr.table(fits, keep=names))
print({name: round(truth[name], 3) for name in names[:3]})

# %% [markdown]
# The curve falls: detention does most to those whom even mild judges detain. No judge detains
# nearly everyone or nobody, so the hatched ends rest on the straight line. The effect of making
# every judge a little stricter needs no such leap.

# %%
fit.plot().figure.savefig(output / "judges_mte.png", dpi=150)
print(fit.prte(lambda p: p + 0.05).round(3))
