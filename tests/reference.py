"""Data, and the method's formulas in plain NumPy, to check the package against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

from nbcreg.simulation import GaussianDesign

METHODS = ["lr", "score", "wald", "wald_godambe", "score_godambe"]


def draw(n=200, p=5, beta=(1, -0.5, 0.3), rho=0.5, seed=0, transformation=np.exp):
    return GaussianDesign(n, p, beta, rho, transformation)(np.random.default_rng(seed))


def simulated_frame(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.uniform(1, 5, n),
            "b": rng.standard_normal(n),
            "c": rng.standard_normal(n),
            "g": rng.choice(["north", "south", "west"], n),
        }
    )
    latent = 0.6 * data.a - 0.8 * data.b + (data.g == "south") + rng.standard_normal(n)
    return data.assign(y=np.exp(latent / 2))


def mills(t):
    return np.exp(stats.norm.logpdf(t) - special.log_ndtr(t))


def stacked(y, x, thresholds):
    """Return the 0/1 responses and the rows (x_i, -e_k), threshold by threshold."""
    count = len(thresholds)
    cuts = -np.repeat(np.eye(count), len(y), axis=0)
    return np.concatenate([y >= c for c in thresholds]) * 1.0, np.hstack(
        [np.tile(x, (count, 1)), cuts]
    )


def stacked_glm(y, x, thresholds, weights, **options):
    family = sm.families.Binomial(sm.families.links.Probit())
    model = sm.GLM(*stacked(y, x, thresholds), family, var_weights=np.repeat(weights, len(y)))
    return model.fit(tol=1e-10, tol_criterion="params", **options)


def loss_and_gradient(model, params, cutpoints):
    """Return the mean loss, and its gradient in the slopes and in the cutpoints."""
    eta = (model.exog @ np.asarray(params))[:, None] - np.asarray(cutpoints)
    sign = np.where(model.endog[:, None] >= model.thresholds, 1, -1)
    slope = -model.threshold_weights * sign * mills(sign * eta) / len(eta)
    loss = -(special.log_ndtr(sign * eta) @ model.threshold_weights).mean()
    centred = model.exog - model.exog.mean(axis=0)
    return loss, centred.T @ slope.sum(axis=1), -slope.sum(axis=0)


def k_and_v(x, eta, weights):
    """Return the paper's K and V by their defining double sums."""
    n, count = eta.shape
    z = [np.hstack([x, -np.tile(unit, (n, 1))]) for unit in np.eye(count)]
    curvature = sum(
        w * (z[k].T * mills(eta[:, k]) * mills(-eta[:, k])) @ z[k] for k, w in enumerate(weights)
    )
    variance = sum(
        weights[k]
        * weights[j]
        * (z[k].T * mills(eta[:, min(k, j)]) * mills(-eta[:, max(k, j)]))
        @ z[j]
        for k in range(count)
        for j in range(count)
    )
    return curvature / n, variance / n


def penalty_slope(penalty, size, lam):
    if penalty == "lasso":
        return np.full_like(size, lam)
    if penalty == "mcp":
        return np.maximum(lam - size / 3, 0)
    return np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)


def assert_same_fit(first, second, rtol=1e-7):
    np.testing.assert_allclose(
        np.asarray(first.params), np.asarray(second.params), rtol=rtol, atol=1e-9
    )
    np.testing.assert_allclose(np.asarray(first.bse), np.asarray(second.bse), rtol=rtol)


def from_r(name):
    """Return numbers that `benchmarks/tools/r_reference.py` took from R."""
    return json.loads(Path(__file__).with_name("from_r.json").read_text())[name]


LAWS = {
    "probit": stats.norm,
    "logit": stats.logistic,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}


def panel(units=60, rows=5, slope=1.0, seed=0):
    """The units' effects drive both x and y. z is noise."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * rows), rows)
    effect, (x, z, error) = rng.standard_normal(units)[unit], rng.standard_normal((3, units * rows))
    data = pd.DataFrame({"unit": unit, "year": 2000 + year, "x": x + effect, "z": z})
    return data.assign(y=np.exp((slope * data.x + effect + 0.1 * year + error) / 2))
