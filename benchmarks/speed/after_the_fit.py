"""The time of what follows a fit."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox, NonparametricBoxCoxResults, joint, nbc
from shared.effort import cases, sized
from shared.findings import Findings, Table, at_most, by_row
from shared.panels import BY_UNIT, large_panel, short_panel
from shared.populations import DEVELOPED_ON, population
from shared.public_data import FORECASTS, forecast_data, pension_fit
from shared.timing import alone, comparison, duration, in_turns, peak_bytes, ratio, timer
from shared.wide_data import planted_signals

MILLION = sized(1_000_000, 2000)


def _fit(y: np.ndarray, x: np.ndarray) -> NonparametricBoxCoxResults:
    return NonparametricBoxCox(y, x).fit(progress=False)


def _tested(y: np.ndarray, x: np.ndarray, method: str) -> float:
    return _fit(y, x).linear_hypothesis("x1", method=method).pvalue


def adaptive() -> Findings:
    """The adaptive test.

    A fit and this test are compared with a fit and the likelihood ratio test.
    """
    rng, times = np.random.default_rng(0), {}
    for name, n in cases([*((name, 1000) for name in DEVELOPED_ON), ("CPS1988", MILLION // 10)]):
        frame = population(name).draw(rng, "randomized", "none", n)
        data = frame.pop("y").to_numpy(), frame.iloc[:, ::-1].to_numpy()
        timers = (timer(partial(_tested, *data, method)) for method in ("adaptive", "lr"))
        times[name, f"{n:,}"] = in_turns(15 if n == 1000 else 5, *timers)
    yield (table := comparison(times, "data", "rows", other="with LR"))
    yield at_most("The ratio", table.frame.ratio, 2, ".2f")


def _beside_fit(rounds: int, fit: Callable, verb: Callable) -> list[float]:
    results = fit()
    return in_turns(rounds, timer(lambda: verb(results), warm=False), timer(fit, warm=False))


def searches_and_margins() -> Findings:
    """Discoveries and marginal effects.

    Each is compared with building and fitting its model.
    """
    rng = np.random.default_rng(0)
    x, data = rng.standard_normal((500, sized(30_000, 600))), large_panel(MILLION)
    times = {
        "`discover`, 500 × 30,000": _beside_fit(
            5, partial(_fit, planted_signals(rng, x, 5)[0], x), lambda results: results.discover()
        ),
        "one marginal effect in a panel of 1,000,000 rows": _beside_fit(
            2,
            lambda: nbc("y ~ . | unit + year", data).fit(None, progress=False, **BY_UNIT),
            lambda results: results.get_margeff("x1"),
        ),
    }
    yield (table := comparison(times, "work", other="the fit"))
    yield at_most("The ratio", table.frame.ratio, 2, ".2f")


def _panel_fit(data: pd.DataFrame, corrects: bool) -> object:
    model = nbc("y ~ x | unit", data, link="cloglog")
    return model.fit(None, bias_correction=corrects, progress=False)


def bias_correction() -> Findings:
    """The simulated bias correction.

    The fits have the cloglog link and two rows a unit.
    """
    times = {}
    for n, rounds in ((2400, 15), (MILLION, 1)):
        data = short_panel(np.random.default_rng(0), "cloglog", "continuous", False, 2, n)
        fits = (timer(partial(_panel_fit, data, own), warm=rounds > 1) for own in (True, False))
        times[f"{n:,}"] = in_turns(rounds, *fits)
    yield (table := comparison(times, "rows", other="uncorrected"))
    yield at_most("The ratio on 2,400 rows", table.frame.ratio.iloc[0], 5)
    yield at_most("The ratio on a million", table.frame.ratio.iloc[1], 1.5)


def long_panel(n_units: int, n_periods: int) -> pd.DataFrame:
    """Return a panel in which two cohorts adopt after a half and three quarters of the periods."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n_units * n_periods), n_periods)
    start = rng.choice([n_periods // 2, 3 * n_periods // 4, n_periods], n_units)
    index = rng.standard_normal(n_units)[unit] + year / n_periods + rng.standard_normal(len(unit))
    return pd.DataFrame(
        {"unit": unit, "year": year, "d": year >= start[unit], "y": np.exp(index / 2)}
    )


def _study_times(data: pd.DataFrame) -> list[float]:
    def fit() -> NonparametricBoxCoxResults:
        return nbc("y ~ d | unit + year", data).fit(penalty=None, progress=False)

    study = partial(fit().event_study, "d", time="year")
    works = [fit, partial(study, trends="model"), partial(study, trends="ranks")]
    fitting, *studies = in_turns(9 if len(data) < 10**4 else 1, *(timer(w, False) for w in works))
    return [fitting, *(own / fitting for own in studies)]


def event_studies() -> Findings:
    """Event studies.

    The last two columns are multiples of the fit's time. Two cohorts adopt.
    """
    shapes = sized([(300, 8), (10_000, 10), (125_000, 8), (10_000, 100)], [(300, 8)])
    rows = {(f"{n:,}", periods): _study_times(long_panel(n, periods)) for n, periods in shapes}
    table = by_row(rows, "units", "periods", columns=["the fit", "by the model", "on ranks"])
    yield Table(table, None, {"the fit": duration}, ratio)
    yield at_most("The multiple on a million rows", table.iloc[-2:, 1:], 2)


def causal_checks() -> Findings:
    """Balance, sensitivity and several outcomes.

    The effect is that of 401(k) eligibility.
    """
    results = pension_fit()
    effect = results.treatment_effect("e401k")
    works = {
        "the effect": lambda: results.treatment_effect("e401k"),
        "`balance`": effect.balance,
        "`sensitivity`": effect.sensitivity,
        "`joint` of two effects": lambda: joint({"a": effect, "b": effect}),
    }
    times = pd.Series(in_turns(9, *map(timer, works.values())), list(works))
    yield Table(times.to_frame().T, default=duration)
    yield at_most("Each time over the effect's", times.iloc[1:] / times.iloc[0], 1, ".2f")


def _conformal_limits(y: np.ndarray, x: np.ndarray, new: np.ndarray) -> np.ndarray:
    return _fit(y, x).get_prediction(new, method="conformal", progress=False).conf_int(alpha=0.1)


def _conformal_peak(n: int) -> float:
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, n, 10))
    _conformal_limits(np.exp(x[:, 0] + rng.normal(size=n)), x, new)
    return peak_bytes() / 1e6


def conformal() -> Findings:
    """Conformal prediction intervals.

    The table gives the time of their calibration, as a number of fits.
    """
    rows = {}
    for name, (*_, n_fitted) in cases(FORECASTS.items()):
        x, y = (values[:n_fitted] for values in forecast_data(name))
        works = partial(_fit, y, x), partial(_conformal_limits, y, x, x[:1])
        fitting, both = in_turns(7, *map(timer, works))
        rows[name] = both / fitting - 1
    table = by_row(rows, "data", columns=["fits"])
    yield Table(table)
    yield at_most("The number of fits", table.fits, 12)
    peak = alone(_conformal_peak, MILLION // 10)
    yield at_most("The peak memory for 100,000 fitted and new rows, in MB,", peak, 1000, ".0f")


PARTS = [adaptive, searches_and_margins, bias_correction, event_studies, causal_checks, conformal]
