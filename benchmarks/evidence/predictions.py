"""The transformation and the predictions."""

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso, LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.simulation import g1_inverse, g2_inverse, paper_design
from shared.controls import ames
from shared.effort import cases, samples, sized
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row
from shared.public_data import FORECASTS, forecast_data
from shared.simulate import mentions, rates, recorded_warnings, repeat

PEERS = ["scikit-learn", "MAPIE"]
ALPHA = 0.1
INVERSES = {"g1": g1_inverse, "g2": g2_inverse}
HOUSE_FITS = {
    "`fit()`": {},
    '`fit(criterion="cv")`': {"criterion": "cv"},
    '`fit("lasso", "published", "cv")`': {
        "penalty": "lasso",
        "procedure": "published",
        "criterion": "cv",
    },
}


def _error_of_g(rng: np.random.Generator, name: str, n: int) -> float:
    z = np.linspace(-3, 3, 61)
    results = NonparametricBoxCox(*paper_design(n, transformation=name)(rng)).fit()
    return np.abs(results.transform(INVERSES[name](z)) - z).mean()


def transformation() -> Findings:
    """The transformation.

    This is the mean absolute error of ĝ where g is between −3 and 3, on the paper's design with 250
    columns. The fit uses ranks alone, so g₁ and g₂ differ only through interpolation. At the usual
    rate of convergence, 16 times the rows leave a quarter of the error.
    """
    count = samples(50)
    rows = {
        name: {f"{n} rows": repeat(_error_of_g, count, name, n).mean() for n in (200, 800, 3200)}
        for name in INVERSES
    }
    table = by_row(rows, "g")
    yield Table(table, count, default=".3f")
    left = table["3200 rows"] / table["200 rows"]
    yield at_most("The share of the error that 16 times the rows leave", left, 0.3, ".2f")


def _rejects_equal_slopes(rng: np.random.Generator, n: int, growth: float) -> bool:
    x = paper_design(n, 50)(rng)[1]
    y = x[:, :3] @ [1, -0.5, 0.5] + np.exp(growth * x[:, 0]) * rng.standard_normal(n)
    return NonparametricBoxCox(y, x).fit().test_constant_slopes().pvalue < 0.05


def slope_test() -> Findings:
    """The test of equal slopes.

    This is the rejection rate of `test_constant_slopes` when the error's scale is exp(γ x1). The
    model holds at γ = 0.
    """
    count = samples(500)
    rows = {
        n: {f"γ = {own}": rates(_rejects_equal_slopes, count, n, own) for own in (0, 0.2, 0.4)}
        for n in (200, 1000)
    }
    table = by_row(rows, "rows")
    yield Table(table, count)
    yield at_most("The size", table["γ = 0"], ROBUST_SIZE)


def _house_split(rng: np.random.Generator, data: pd.DataFrame) -> list[list[float]]:
    x = pd.get_dummies(data.drop(columns="Sale_Price"), dtype=float)
    held_out = rng.random(len(data)) < 0.25
    price, model = data.Sale_Price[held_out], nbc("Sale_Price ~ .", data[~held_out])
    lasso = make_pipeline(StandardScaler(), LassoCV(max_iter=5000))
    lasso.fit(x[~held_out], np.log(data.Sale_Price[~held_out]))
    peers_error, rows = (np.exp(lasso.predict(x[held_out])) - price).abs().mean(), []
    for options in HOUSE_FITS.values():
        results = model.fit(progress=False, **options)
        table = results.get_prediction(data[held_out]).summary_frame(ALPHA)
        covered = 100 * price.between(table.obs_ci_lower, table.obs_ci_upper).mean()
        error = (table["median"] - price).abs().mean()
        rows.append([results.df_model, covered, error, error / peers_error])
    return rows


def houses() -> Findings:
    """House prices.

    `Sale_Price ~ .` is fitted to a random three quarters of the Ames data, and its median predicts
    the rest. The peer is scikit-learn's cross-validated lasso on the log price.
    """
    data = ames()[sized(list(ames()), ["Sale_Price", "Gr_Liv_Area", "Year_Built", "Street"])]
    data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
    count = samples(8)
    rows = dict(zip(HOUSE_FITS, repeat(_house_split, count, data).mean(axis=0), strict=True))
    formats = {
        "columns": ".0f",
        "90% intervals cover": ".1f",
        "mean absolute error": ",.0f",
        "over the lasso's": ".2f",
    }
    table = by_row(rows, "call", columns=list(formats))
    yield Table(table, count, formats)
    yield at_least("The coverage", table["90% intervals cover"], 88)
    yield at_most("The error over the lasso's", table["over the lasso's"], 1.05, ".2f")


def _mapie(y: np.ndarray, x: np.ndarray, new: np.ndarray) -> np.ndarray:
    from mapie.regression import CrossConformalRegressor

    center, spread, unit = x.mean(axis=0), x.std(axis=0), y.std()
    x, new = (x - center) / spread, (new - center) / spread
    lasso = Lasso(LassoCV(alphas=30, eps=0.003, cv=5).fit(x, y / unit).alpha_)
    peer = CrossConformalRegressor(lasso, confidence_level=1 - ALPHA, cv=10, random_state=0)
    return unit * peer.fit_conformalize(x, y / unit).predict_interval(new)[1][:, :, 0]


def _split(rng: np.random.Generator, x: np.ndarray, y: np.ndarray, n_fitted: int) -> list[float]:
    """Return the coverage and score of each method, and whether the default warned."""
    order = rng.permutation(len(y))
    train, test = order[:n_fitted], order[n_fitted : n_fitted + 1000]
    x = x[:, x[train].std(axis=0) > 0]
    results = NonparametricBoxCox(y[train], x[train]).fit(progress=False)
    with recorded_warnings() as caught:
        default = results.get_prediction(x[test]).conf_int(alpha=ALPHA)
    conformal = results.get_prediction(x[test], method="conformal", progress=False)
    coverages, scores = [], []
    for limits in (default, conformal.conf_int(alpha=ALPHA), _mapie(y[train], x[train], x[test])):
        low, high = limits.T
        miss = np.maximum(low - y[test], 0) + np.maximum(y[test] - high, 0)
        coverages.append(100 * np.mean(miss == 0))
        scores.append(np.mean(high - low + 2 / ALPHA * miss) / y[test].std())
    return [*coverages, 100 * mentions(caught, "too short"), *scores[1:]]


def intervals() -> Findings:
    """Prediction intervals on real data.

    Each data set is split at random, and 90% intervals are computed for the rows that were held
    out. The first four have many columns for their rows. The peer is MAPIE's CV+ on a
    cross-validated lasso. The interval score (Gneiting and Raftery, 2007) is the width plus 20
    times the distance by which the interval misses, so lower is better. "Default warns" is the
    percentage of splits in which the default method recommended the conformal one.
    """
    rows, count, score = {}, samples(50), "score over MAPIE's"
    for name in sized(list(FORECASTS), ["MedExp"]):
        draws = repeat(_split, count, *forecast_data(name), FORECASTS[name][-1])
        *shares, ours, theirs = draws.mean(axis=0)
        rows[name] = [*shares, ours / theirs]
    columns = ["default covers", "conformal covers", "MAPIE covers", "default warns", score]
    table = by_row(rows, "data", columns=columns)
    yield Table(table, count, {score: ".2f"})
    yield at_least("The conformal coverage", table["conformal covers"], 88)
    geometric_mean = np.exp(np.log(table[score]).mean())
    yield at_most("The geometric mean of the score over MAPIE's", geometric_mean, 0.9, ".2f")
    warns, covers = table["default warns"], table["default covers"]
    yield at_least("The rate of warnings where the default covers under 85", warns[covers < 85], 90)
    yield at_most("That rate on CPS1988 and MedExp", warns.filter(["CPS1988", "MedExp"]), 10)


def _few_units(rng: np.random.Generator, n_units: int, size: int) -> list[float]:
    """Return the coverage of new units' rows, and whether the intervals are unbounded.

    In units of several rows, the unit's own shock has four fifths of the error's variance.
    """
    unit = np.append(np.repeat(np.arange(n_units), size), n_units + np.arange(500))
    x = rng.normal(size=(len(unit), 2))
    errors = 2 * rng.normal(size=unit[-1] + 1)[unit] + rng.normal(size=len(unit))
    y = np.exp(x.sum(axis=1) / 2 + errors / np.sqrt(20))
    old = unit < n_units
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": unit[old]}} if size > 1 else {}
    results = NonparametricBoxCox(y[old], x[old]).fit(progress=False, **clusters)
    prediction = results.get_prediction(x[~old], method="conformal", progress=False)
    low, high = prediction.conf_int(alpha=ALPHA).T
    return [np.mean((low <= y[~old]) & (y[~old] <= high)), np.isinf(high).all()]


def few_units() -> Findings:
    """Conformal intervals from few rows or clusters.

    The samples are simulated, and the intervals are at the 90% level. With clusters, the new rows
    are from new clusters, whose own shocks have four fifths of the error's variance.
    """
    count = samples(200)
    rows = {
        f"{n} rows" if size == 1 else f"{n} clusters of {size}": rates(_few_units, count, n, size)
        for n, size in cases([(20, 1), (40, 1), (4, 30), (20, 10), (50, 10)])
    }
    table = by_row(rows, "fitted", columns=["covers", "unbounded"])
    yield Table(table, count)
    yield at_least("The coverage", table.covers, 90)


PARTS = [transformation, slope_test, houses, intervals, few_units]
