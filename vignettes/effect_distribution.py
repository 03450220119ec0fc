# %% [markdown]
# # Who wins and who loses in an experiment?
#
# A tutoring programme is assigned at random and raises test scores on average. The average cannot
# say whether everyone gains a little, or most gain a lot while some are harmed. That needs the
# distribution of Y(1) - Y(0), and no pupil is seen both with and without tutoring.
#
# `dte` (Shin 2025) recovers it under three assumptions.
#
# 1. Each pupil has one of a few latent types, such as levels of ability.
# 2. Two proxies measure the type, with errors unrelated to each other and to the outcome: `x`,
#    which tutoring cannot affect (a baseline score), and `z`, which it may (a later score).
# 3. Within a type, how a pupil would do with tutoring says nothing about how they would do
#    without it. **The data cannot test this.**
#
# The data are simulated, so we can set each estimate beside the truth.

# %%
from pathlib import Path

import mtereg as mr

output = Path("output")
output.mkdir(exist_ok=True)

simulated, truth = mr.simulate.latent_types(6000, proxies="continuous", seed=1)
pupils = simulated.rename(columns={"y": "score", "d": "tutored", "x": "before", "z": "later"})
model = mr.DTE("score ~ tutored | before | later", pupils)

# %% [markdown]
# ## How many types?

# %%
print(model.choose_types().round(3).to_string())

# %% [markdown]
# The eigenvalues collapse after the third. The rank test rejects one and two types but not three,
# and both ratios peak at three. The default, `types="auto"`, follows this evidence.

# %%
fit = model.fit()
print(fit)
print(fit.effects()[["estimate", "std_error"]].assign(truth=lambda f: f.index.map(truth)).round(3))

# %% [markdown]
# Tutoring adds about two points on average, and about 92% of pupils gain, so one in twelve does
# worse. The smallest singular value is far above 0.1, so the proxies separate the types well, and
# neither falsification test rejects. The model's ATE agrees with the plain difference in means,
# shown beneath it, and nothing warns that ability is continuous rather than of three kinds.
#
# ## The whole distribution

# %%
fit.plot(band="uniform").figure.savefig(output / "effect_cdf.png", dpi=150)
print(fit.bounds([0]).round(3))
print(fit.bounds([0], assume="increasing").round(3))
print(fit.quantiles([0.05, 0.25, 0.75, 0.95]).round(3))

# %% [markdown]
# Randomisation alone gives the dashed bounds: anywhere from no one to two fifths of pupils could
# be harmed. Assuming that pupils who do better untreated tend to do better treated lowers that
# ceiling. The narrow band inside is bought with the three assumptions, so report both. The
# worst-served 5% lose about a third of a point or more; the best-served 5% gain over four.
#
# ## Do the gains go to those who need them?

# %%
print(fit.effects_by_baseline(5).round(3).to_string())
print(fit.type_effects().xs("effect", level="quantity").round(3))
fit.plot("baseline").figure.savefig(output / "effect_by_baseline.png", dpi=150)
fit.plot("types").figure.savefig(output / "effect_types.png", dpi=150)

# %% [markdown]
# Pupils who would have scored in the bottom fifth gain about 3.3 points, and those in the top fifth
# about 0.5. The gradient across types is much flatter, from 2.4 to 1.5. The rest is luck: under
# assumption 3, a pupil with a bad draw without tutoring gets a fresh draw with it. The types' mean
# effects do not rest on that assumption, so they are the safer finding.
#
# ## Whom could a school target?
#
# Nobody's untreated score is known in advance, but the baseline score is. `given` describes a range
# of it, whose limits must be among its cut points.

# %%
binned = model.fit(bins={"before": [1.5, 2, 2.5]})
low, high = binned.given(x=(None, 1.5)), binned.given(x=(2.5, None))
print(mr.table({"Low baseline": low, "High baseline": high}))

# %% [markdown]
# Pupils with a low baseline gain more on average, but their gains are far more unequal.
#
# ## Questions of your own
#
# Any function of the two scores has an estimable mean. With a pass mark of zero:

# %%
print(fit.mean(lambda y1, y0: (y0 <= 0) & (y1 > 0)).round(3))
print(fit.mean(lambda y1, y0: (y0 > 0) & (y1 <= 0)).round(3))
print(fit.adjusted_ate([0, 0.5, 1]).round(3))

# %% [markdown]
# Tutoring lifts about 43% of pupils over the mark and pushes about 1% under it. A planner averse to
# unequal gains values it less, but still above zero at an aversion of 1.
#
# ## Does the number of types matter?

# %%
comparison = mr.table({f"K = {k}": model.fit(types=k) for k in (2, 3)})
print(comparison)
comparison.to_latex(output / "effect_distribution.tex", caption="Individual effects of tutoring")

# %% [markdown]
# The standard errors take the number of types as known, so it is worth reporting a neighbouring
# value. The fit with two types warns that the rank test rejects it. Even so, nothing moves by as
# much as half a standard error: two types capture most of the lasting differences between pupils.
