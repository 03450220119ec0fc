"""Speed and memory of `mte` where rows repeat: in memory, and in Parquet files through DuckDB."""

import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import mtereg as mr
from benchmarks.measure import Line, cpu_seconds
from mtereg.design import build

COVARIATES = "factor(yob) + factor(race) + sex + factor(educ)"
FORMULA = f"y ~ d | {COVARIATES} | z"
_FILES, _ROWS = 100, 2_000_000
# DuckDB's memory is not Python's, so a fresh process reports its own peak. That needs Linux.
_FROM_PARQUET = """
import re, sys, time, duckdb, mtereg
fit = mtereg.mte(sys.argv[1], duckdb.read_parquet(sys.argv[2]))
str(fit)
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(fit.nobs, time.process_time(), int(peak) * 1024 / 1e6)
"""


def discrete(n, seed=2):
    """A binary instrument, and 800 cells of covariates with 27 columns."""
    rng = np.random.default_rng(seed)
    yob, race, sex, educ, z = (rng.integers(levels, size=n) for levels in (20, 4, 2, 5, 2))
    v, e = rng.standard_normal((2, n))
    d = -0.6 + 0.02 * yob + 0.1 * race + 0.1 * sex - 0.05 * educ + 0.6 * z > v
    y = 0.03 * yob + 0.2 * educ + d * (1 + 0.1 * sex - 0.8 * v) + e
    columns = {"y": y, "d": d * 1.0, "z": z, "yob": yob, "race": race, "sex": sex, "educ": educ}
    return pd.DataFrame(columns)


def cells():
    import pyfixest as pf

    data = discrete(_ROWS)

    def peer():
        pf.feols("y ~ sex | yob + race + educ | d ~ z", data, vcov="hetero").tidy()

    own, other = cpu_seconds(lambda: str(mr.mte(FORMULA, data))), cpu_seconds(peer, 2)
    work = "2,000,000 rows in 3,200 cells, printed"
    measured = (
        f"{own / other:.2f} of pyfixest's 2SLS: {own:.2f} s of CPU time against {other:.2f} s"
    )
    yield Line(work, measured, "0.25", own <= other / 4)

    data["income"], searches, find = np.random.default_rng(0).random(_ROWS), [], build.find_cells

    def timed(*arguments):
        searches.append(cpu_seconds(lambda: find(*arguments)))

    with patch.object(build, "find_cells", timed):
        mr.MTE(f"y ~ d | {COVARIATES} + income | z", data)
    work = "Finding that 2,000,000 rows do not repeat"
    yield Line(work, f"{searches[0]:.3f} s of CPU time", "0.02 s", searches[0] <= 0.02)


def parquet():
    with tempfile.TemporaryDirectory() as folder:
        for number in range(_FILES):
            data = discrete(_ROWS, number)
            data = data.astype(dict.fromkeys(data.columns.drop("y"), "int8"))
            data.to_parquet(Path(folder, f"{number}.parquet"), use_dictionary=list(data)[1:])
        command = [sys.executable, "-c", _FROM_PARQUET, FORMULA, f"{folder}/*.parquet"]
        words = subprocess.check_output(command).split()  # after those of any progress bar
    rows, cpu, memory = map(float, words[-3:])
    measured = f"{memory:,.0f} MB in the whole process, {cpu:.0f} s of CPU time"
    work = f"{rows:,.0f} rows of Parquet through DuckDB, printed"
    yield Line(work, measured, "1,000 MB", memory < 1000)
