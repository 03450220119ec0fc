"""Coverage of `mte`'s contrast method with discrete instruments and one-sided designs.

python -m benchmarks.instruments_monte_carlo --reps 500
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import mtereg as mr
from benchmarks.montecarlo import Report, arguments, performance, replicate


@dataclass(frozen=True)
class Design:
    """D = 1{u < Phi(index)}, with outcomes linear in u and curved in x by `bend` (x^2 - 1)."""

    instrument: str = "binary"
    strength: float = 0.6
    bend: float = 0.5
    tilt: float = 0.0  # Pr(z is high) = expit(tilt x)
    index_bend: float = 0.0
    bernoulli: bool = False

    def people(self, n, rng):
        """The columns, and each person's effect."""
        (x, e, z), (u, coin, luck) = rng.standard_normal((3, n)), rng.random((3, n))
        high, curve, twin = coin < expit(self.tilt * x), x**2 - 1, rng.random(n) < 0.05
        if self.instrument == "offer":
            z, d = high * 1.0, high & (u < ndtr(0.3 + 0.6 * x))
        else:
            genotype = rng.binomial(2, 0.4, n) - 0.8
            z = {"normal": z, "genotype": genotype}.get(self.instrument, high - 0.5)
            d = u < ndtr(0.2 + 0.5 * x + self.strength * z + self.index_bend * curve)
            d |= twin & (self.instrument == "twins")
        y0 = 1 + (1 if self.instrument == "offer" else 0.8) * x + u - 0.5 + self.bend * curve
        y1 = y0 + 1 + 0.5 * x - 2 * (u - 0.5)
        y0, y1 = (1.0 * (luck < expit(y - 3)) if self.bernoulli else y + e for y in (y0, y1))
        return pd.DataFrame(
            {"y": np.where(d, y1, y0), "d": d, "x": x, "z": z, "twin": twin}
        ), y1 - y0

    def truth(self):
        data, gain = self.people(4_000_000, np.random.default_rng(10**6))
        effects = {
            "ATE": gain.mean(),
            "ATT": gain[data["d"]].mean(),
            "ATU": gain[~data["d"]].mean(),
        }
        return pd.Series(effects)[["ATT"] if self.instrument == "offer" else list(effects)]

    def fit(self, weighted, seed):
        """Weighted samples hold those with high outcomes more often."""
        rng, n = np.random.default_rng(seed), 4000 if self.instrument == "offer" else 5000
        data, _ = self.people(5 * n if weighted else n, rng)
        if weighted:
            chance = 0.25 + 0.75 * expit(data["y"] - data["y"].mean())
            data = data.assign(w=1 / chance)[rng.random(len(data)) < chance].head(n)
        formula = "y ~ d | x | z" + " + twin" * (self.instrument == "twins")
        method = "contrast" if self.instrument in ("normal", "genotype") else None
        fit = mr.mte(formula, data, method=method, weights="w" if weighted else None)
        return fit.effects(), any("common support" not in text for text in fit.warnings)


DESIGNS = {
    "Linear": Design(bend=0),
    "Curved": Design(),
    "Curved, weak": Design(strength=0.15),
    "Curved, z depends on x": Design(tilt=0.5),
    "Curved, wrong probit": Design(index_bend=0.15),
    "Bernoulli": Design(bend=0, bernoulli=True),
    "Curved, genotype": Design("genotype", 0.4),
    "Curved, with twins": Design("twins"),
    "Linear, normal z": Design("normal", 0.8, bend=0),
    "Curved, normal z": Design("normal", 0.8),
    "Offer, linear, z depends on x": Design("offer", bend=0, tilt=0.5),
    "Offer, curved": Design("offer"),
    "Offer, curved, z depends on x": Design("offer", tilt=0.5),
}

if __name__ == "__main__":
    args, report = arguments(__doc__, "plain", "weighted", reps=500), Report()
    for study in args.studies:
        tables = {}
        for name, design in DESIGNS.items():
            truth, runs = design.truth(), replicate(partial(design.fit, study == "weighted"), args)
            tables[name] = performance([effects.loc[truth.index] for effects, _ in runs], truth)
            tables[name]["warned"] = np.mean([warned for _, warned in runs])
        report.show(study.capitalize(), table := pd.concat(tables))
        report.check("coverage", table["coverage"], 0.91, 0.98)
    report.finish()
