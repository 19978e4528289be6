import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf


def study(n=300, seed=0):
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 25, n)
    x, z, g = rng.normal(50, 10, n), rng.lognormal(size=n), rng.choice(["a", "b", "c"], n)
    eta = (x - 50) / 15 + 0.5 * (g == "b") + rng.normal(0, 0.5, 25)[site]
    years = rng.uniform(0.5, 2, n)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": g,
            "h": rng.choice(["u", "v"], n),
            "site": site,
            "w": rng.uniform(0.5, 3, n),
            "years": years,
            "y": eta + rng.normal(size=n),
            "event": (eta + rng.logistic(size=n) > 0).astype(int),
            "count": rng.poisson(years * np.exp(eta) * rng.gamma(2, 0.5, n)),
            "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5]),
            "time": np.ceil(rng.exponential(8 * np.exp(-eta))),
        }
    )


def with_gaps(table, *names, share=0.2, seed=1):
    rng = np.random.default_rng(seed)
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < share) for name in names})


def fit(table, formula, model="linear", **options):
    return imf.analyse(table, formula, model=model, **options)[0]


def in_r(table, code, folder):
    """Run R on the table `d`. The code's value comes back through JSON."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    table.to_csv(folder / "d.csv", index=False)
    script = f"d <- read.csv('d.csv'); out <- suppressMessages({{{code}}}); cat(jsonlite::toJSON(out, digits = 14))"
    done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if "there is no package called" in done.stderr:
        pytest.skip("an R package is not installed")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
