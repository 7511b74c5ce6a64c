"""Designs that nobody chose: random mixes of sizes, columns, responses, links and dependence.

The model holds in each, except that some have an effect that differs between rows.
The study `random_designs` sweeps over many of them, and tests/test_drawn_designs.py runs a few.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import nbcreg
from nbcreg import NonparametricBoxCoxResults as Results

Seed = int | list[int]

RESPONSES = {
    "continuous": np.exp,
    "count": lambda z: np.floor(np.exp(0.6 * z + 0.5)),
    "zeros": lambda z: np.maximum(np.exp(z / 2) - 1, 0),
    "ordinal": lambda z: 1.0 * np.digitize(z, [-1.5, -0.5, 0.5, 1.5]),
    "binary": lambda z: 1.0 * (z > 0.3),
    "censored": np.exp,
}
COLUMNS = {
    "normal": lambda x: x,
    "skewed": lambda x: (np.exp(0.6 * x) - 1.2) / 0.79,
    "dummies": lambda x: ((x > 0.7) - 0.24) / 0.43,
}
TESTED = {
    "normal": COLUMNS["normal"],
    "skewed": COLUMNS["skewed"],
    "half": lambda x: 1.0 * (x > 0),
    "fifth": lambda x: 1.0 * (x > 0.85),
}
ERRORS = {
    "probit": stats.norm,
    "logit": stats.logistic,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}
# The slope of each control that matters, in standard deviations of the error.
SLOPE = 0.8
# Under the alternative, the tested column's t statistic would be near this without confounding.
T_VALUE = 3.5
# A verb fails if its power is this far below that of least squares which is told the true columns.
MOST_SHORTFALL = 0.3
_GROUP_ROWS = 5
_SECOND_WAY = 37
_LAGS = 4


@dataclass(frozen=True)
class Design:
    rows: int
    controls: int
    signals: int = 1
    correlation: float = 0
    columns: str = "normal"
    tested: str = "half"
    confounding: float = 0
    response: str = "continuous"
    dependence: str = "none"
    link: str = "probit"
    levels: int = 0
    unequal_effects: bool = False

    @classmethod
    def drawn(cls, number: int) -> "Design":
        rng = np.random.default_rng([35, number])

        def pick(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        rows = int(np.exp(rng.uniform(np.log(16), np.log(1000))))
        response = pick(*RESPONSES) if rows >= 60 else pick("continuous", "count")
        dependence = ["none", "none", "HC1", "HC3", "weights"]
        dependence += ["clusters", "absorbed", "HAC"] * (rows >= 100) + ["two-way"] * (rows >= 200)
        controls = pick(3, 10, 50, 300, 2000) if rows >= 50 else pick(2, 4)
        return cls(
            rows=rows,
            controls=controls,
            signals=min(controls, 4, 1 + rows // (120 if response == "binary" else 40)),
            correlation=pick(0, 0.5),
            columns=pick(*COLUMNS),
            tested=pick(*TESTED) if rows >= 50 else pick("normal", "half"),
            confounding=pick(0, 0.5),
            response=response,
            dependence=pick(*dependence),
            link=pick("probit", "probit", *ERRORS),
            levels=pick(0, 3, 6) if rows >= 80 else 0,
            unequal_effects=pick(False, True),
        )

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """Return a standard normal variable that has the design's dependence between rows."""
        n, row = self.rows, np.arange(self.rows)
        shared = []
        if self.dependence in ("clusters", "two-way"):
            shared.append(rng.standard_normal(n)[row // _GROUP_ROWS])
        if self.dependence == "two-way":
            shared.append(rng.standard_normal(n)[row % _SECOND_WAY])
        if self.dependence == "HAC":
            shared.append(np.convolve(rng.standard_normal(n + 2), [3**-0.5] * 3, "valid"))
        return (rng.standard_normal(n) + 0.7 * sum(shared)) / np.sqrt(1 + 0.49 * len(shared))

    def sample(self, seed: Seed, t_value: float) -> pd.DataFrame:
        """Return a frame with the response y, the tested column d and the controls x1, x2, ....

        Its column `gain` is each row's effect of a 0/1 d on what `_effect` estimates.
        """
        rng, n, p = np.random.default_rng(seed), self.rows, self.controls
        blocks = rng.standard_normal((n, p // 5 + 1))[:, np.arange(p) // 5]
        raw = np.sqrt(1 - self.correlation) * rng.standard_normal((n, p))
        x = COLUMNS[self.columns](raw + np.sqrt(self.correlation) * blocks)
        group = np.arange(n) // _GROUP_ROWS
        level = rng.permutation(n) % max(self.levels, 1)
        of_level = np.linspace(-1, 1, self.levels)[level] if self.levels else 0
        of_group = 0.7 * rng.standard_normal(n)[group] * (self.dependence == "absorbed")
        latent = self.confounding * (x[:, 0] + of_level + of_group) + self._noise(rng)
        d = TESTED[self.tested](latent / latent.std())

        law = ERRORS[self.link]
        error = (law.ppf(stats.norm.cdf(self._noise(rng))) - law.mean()) / law.std()
        effect = t_value / np.sqrt(n) / max(d.std(), 0.1) * (1 + self.unequal_effects * x[:, 0] / 2)
        untreated = SLOPE * x[:, : self.signals].sum(axis=1) + of_level + of_group + error
        untreated -= np.mean(effect * d)
        y, y0, y1 = (RESPONSES[self.response](untreated + effect * dose) for dose in (d, 0, 1))
        limit = np.exp(rng.normal(1, 1, n)) if self.response == "censored" else np.inf
        own = {
            "y": np.minimum(y, limit),
            "seen": y <= limit,
            "d": d,
            "level": level,
            "group": group,
            "second": np.arange(n) % _SECOND_WAY,
            "w": rng.uniform(0.5, 2, n),
            "error": error,
            "gain": 1.0 * (y1 <= 1) - (y0 <= 1) if self.response == "continuous" else y1 - y0,
        }
        controls = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
        return pd.concat([pd.DataFrame(own), controls], axis=1)

    def fit(self, data: pd.DataFrame) -> Results:
        """Fit as a user would, from a formula with a dot."""
        formula = "y ~ d + C(level) + ." if self.levels else "y ~ d + ."
        model = nbcreg.nbc(
            formula,
            data.filter(regex=r"^(y|d|x\d+)$" + "|^level$" * bool(self.levels)),
            link=self.link,
            weights=data.w if self.dependence == "weights" else None,
            status=data.seen if self.response == "censored" else None,
            absorb=data.group if self.dependence == "absorbed" else None,
        )
        errors = {
            "HC1": {"cov_type": "HC1"},
            "HC3": {"cov_type": "HC3"},
            "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": _LAGS}},
            "clusters": {"cov_type": "CR2", "cov_kwds": {"groups": data.group}},
            "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": data[["group", "second"]]}},
        }
        return model.fit(progress=False, n_jobs=1, **errors.get(self.dependence, {}))

    def _effect(self, results: Results) -> nbcreg.TreatmentEffect:
        """Estimate the effect on the mean, or on P(y ≤ 1) where the mean has too heavy a tail."""
        if self.response == "continuous":
            return results.treatment_effect("d", "cdf", y=1.0)
        return results.treatment_effect("d")

    def errors(self, seed: Seed) -> dict[str, float]:
        """Return whether each verb errs at the 5% level where d has no effect."""
        results = self.fit(self.sample(seed, 0))
        # Besides d, the last few controls have no effect.
        idle = ["d", *(f"x{j + 1}" for j in range(self.signals, self.controls)[-4:])]
        slope = SLOPE * ERRORS[self.link].std()
        verbs = self._tests(results) | {
            "test_each": lambda: (
                results.test_each(idle, progress=False, n_jobs=1).pvalue_adj.min() < 0.05
            ),
            "interval": lambda: _misses(results.linear_hypothesis("x1").conf_int(), slope),
        }
        if self.signals > 1:
            verbs["contrast"] = lambda: results.linear_hypothesis("x1 = x2").pvalue < 0.05
        if self.response != "censored":
            verbs["effect"] = lambda: self._effect(results).pvalues.iloc[0] < 0.05
        return _outcomes(verbs)

    def findings(self, seed: Seed) -> dict[str, float]:
        """Return whether each test finds an effect of d, and whether its interval misses it."""
        data = self.sample(seed, T_VALUE)
        results = self.fit(data)
        verbs = self._tests(results) | {"told": lambda: self._told(data) < 0.05}
        if self.tested in ("half", "fifth") and self.response != "censored":
            truth = np.average(data.gain, weights=data.w if self.dependence == "weights" else None)
            verbs["effect's interval"] = lambda: _misses(self._effect(results).conf_int(), truth)
        return _outcomes(verbs)

    def _tests(self, results: Results) -> dict[str, Callable]:
        def rejects(method: str) -> Any:
            return lambda: results.linear_hypothesis("d", method=method).pvalue < 0.05

        return {method: rejects(method) for method in ("lr", "wald", "adaptive")}

    def _told(self, data: pd.DataFrame) -> Any:
        """Return the p-value of least squares on y's normal scores, with the true columns."""
        table = data[["d", *(f"x{j + 1}" for j in range(self.signals))]]
        table = table.join(pd.get_dummies(data.level, drop_first=True, dtype=float))
        table["score"] = stats.norm.ppf(stats.rankdata(data.y) / (len(data) + 1))
        if self.dependence == "absorbed":
            table -= table.groupby(data.group).transform("mean")
        by_group = {"cov_type": "cluster", "cov_kwds": {"groups": data.group.to_numpy()}}
        both = data[["group", "second"]].to_numpy()
        errors = {
            "none": {},
            "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": _LAGS}},
            "clusters": by_group,
            "absorbed": by_group,
            "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": both}},
        }.get(self.dependence, {"cov_type": "HC3"})
        weights = data.w if self.dependence == "weights" else 1.0
        score = table.pop("score")
        return sm.WLS(score, sm.add_constant(table), weights).fit(use_t=True, **errors).pvalues["d"]

    def moves(self, seed: Seed) -> Any:
        """Return how many standard errors the slope and the effect of d move if one row is added.

        The row is a copy of the one with the smallest error, so least squares would hardly move.
        """
        data = self.sample(seed, T_VALUE)
        typical = data.iloc[[data.error.abs().argmin()]]
        answers = []
        for rows in (data, pd.concat([data, typical], ignore_index=True)):
            results = self.fit(rows)
            tables = [results.linear_hypothesis("d").tidy()]
            tables += [self._effect(results).tidy()] if self.response != "censored" else []
            answers.append(pd.concat(tables)[["Estimate", "Std. Error"]].to_numpy())
        before, after = answers
        return np.abs(after - before)[:, 0] / np.maximum(before, after)[:, 1]

    def faults(self, samples: int, seed: int = 0) -> list[str]:
        """Return what fails, in words. An error rate fails beyond the 99.9% point of a true 6%."""
        null, other = (
            pd.DataFrame([trial([seed, i]) for i in range(samples)])
            for trial in (self.errors, self.findings)
        )
        errors = null.join(other.filter(like="interval"))
        power = other.drop(columns=other.filter(like="interval")).fillna(0).mean()
        limit = stats.binom.ppf(0.999, samples, 0.06) / samples
        found = [f"{verb} errs in {x:.0%}" for verb, x in errors.mean().items() if x > limit]
        found += [
            f"{verb} raises in {x:.0%}" for verb, x in errors.isna().mean().items() if x > 0.1
        ]
        return found + [
            f"{verb} has power {x:.0%} for {power['told']:.0%}"
            for verb, x in power.items()
            if x < power["told"] - MOST_SHORTFALL
        ]


def _misses(interval: Any, truth: float) -> bool:
    """Return whether an interval excludes the truth. One that is NaN claims nothing."""
    low, high = np.ravel(interval)
    return truth < low or truth > high


def _outcomes(verbs: dict[str, Callable]) -> dict[str, float]:
    """Call each verb. A refusal gives NaN, and any other exception ends the study."""
    outcomes = {}
    for name, verb in verbs.items():
        try:
            outcomes[name] = float(verb())
        except ValueError:
            outcomes[name] = np.nan
    return outcomes
