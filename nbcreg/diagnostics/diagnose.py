"""Specification checks: whether the slopes are equal at all thresholds, and which link fits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._support.checks import check_count
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..data.problems import make_full
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import without
from ..estimation.links import LINKS
from ..estimation.problem import refit
from ..fitting.coefficients import information_criterion
from ..fitting.fitted import Fitted
from ..hypotheses.by_threshold import chi2_statistic, constancy_scores
from ..report.tables import Displayed, Grid, Report, number, probability
from ..selection.procedures import ReportedFit
from ..storage.migrations import Document
from ..storage.registry import StoredResult, describe_frame, restore_frame


class SlopeConstancyTest(Displayed, StoredResult, kind="constant slopes test"):
    """A score test of equal slopes across thresholds, from ``test_constant_slopes``.

    Attributes
    ----------
    statistic : float
        The joint statistic, which is χ² under the model.
    df : int
        Its degrees of freedom.
    pvalue : float
        Its tail probability.
    """

    def __init__(self, score: Array, covariance: Array, names: list[str]) -> None:
        self.statistic, self.df = chi2_statistic(score, covariance)
        self.pvalue = float(chdtrc(self.df, self.statistic))
        # The scores are ordered by degree and then by column.
        of_columns = [slice(j, None, len(names)) for j in range(len(names))]
        rows = [chi2_statistic(score[part], covariance[part, part]) for part in of_columns]
        self._table = pd.DataFrame(rows, names, ["statistic", "df"])
        self._table.insert(1, "pvalue", chdtrc(np.asarray(self._table.df), self._table.statistic))

    def _to_document(self) -> Document:
        table = describe_frame(self._table)
        return {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue, "table": table}

    @classmethod
    def _from_document(cls, document: Document) -> "SlopeConstancyTest":
        test = object.__new__(cls)
        test.statistic = document["statistic"]
        test.df = document["df"]
        test.pvalue = document["pvalue"]
        test._table = restore_frame(document["table"])
        return test

    def table(self) -> pd.DataFrame:
        """Return the test of each column's own slope.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``df`` by column, not adjusted for multiplicity.
        """
        return self._table.copy()

    def summary(self) -> Report:
        """Summarize the joint test and those of the columns.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        settings = {
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            "Null distribution": "chi2",
            "Degrees of freedom": self.df,
        }
        note = (
            "A small p-value says that no one transformation makes the model linear with errors "
            "of one distribution. For heteroscedasticity, pass the columns behind it as scale=. "
            "Otherwise see compare_links(), and plot_slopes() for how the slopes differ. To test "
            "such a column, prefer linear_hypothesis(method='adaptive')."
        )
        grids = [Grid.of_settings(settings), Grid.of_frame(self._table, ["pvalue"])]
        return Report("Test of Equal Slopes Across Thresholds", grids, [note])


def slope_constancy(fitted: Fitted, names: Any, degree: int) -> SlopeConstancyTest:
    """Run the score test of `test_constant_slopes`, at an unpenalized refit of the model's columns.

    Under the alternative, the slopes of the columns in `names` vary over the thresholds as
    polynomials of this `degree`.
    """
    check_count("degree", degree)
    fitted.problem.require_rows("test_constant_slopes()")
    fitted.require_convergence("test_constant_slopes")
    if fitted.dataset.absorbed:
        raise ValueError(
            "test_constant_slopes() and absorb= cannot go together: the effects' own errors would "
            "pass for differing slopes. Test the model without them."
        )
    problem = fitted.problem
    fit = fitted.fit
    n_thresholds = len(fitted.fit.cutpoints)
    if degree >= n_thresholds or not len(fit.columns):
        raise ValueError(
            f"The test needs a column in the model and more thresholds than degree={degree}; "
            f"there are {len(fit.columns)} and {n_thresholds}."
        )
    columns = fitted.strongest(names, len(fit.columns))
    columns = without(columns, fitted.positions(fit)[fitted.undetermined.unbounded])
    columns = _outside_error_scale(fitted, columns)
    if not len(columns) or (problem.covariance.n_clusters or math.inf) <= degree * len(columns):
        raise ValueError(
            "The test needs a column with a finite slope that is not in scale=, and more clusters "
            "than its degrees of freedom. Choose a few columns with names=."
        )
    scores = constancy_scores(problem, refit(problem, fit.columns, fit), columns, degree)
    return SlopeConstancyTest(*scores, fitted.dataset.names_of(columns))


def _outside_error_scale(fitted: Fitted, columns: Array) -> Array:
    """Return the `columns` that are not linear combinations of the error scale's columns.

    The model already lets the others' slopes differ between thresholds, through the scale.
    """
    if (error_scale := fitted.dataset.error_scale) is None:
        return columns
    z = error_scale.matrix.dense("scale=")
    z = z - z.mean(axis=0)
    x = fitted.problem.design.standardized(columns)
    x -= x.mean(axis=0)
    residuals = x - z @ np.linalg.lstsq(z, x, rcond=None)[0]
    return columns[residuals.var(axis=0) > ROUNDING]


def link_table(fitted: Fitted) -> pd.DataFrame:
    """Refit the model's columns by full likelihood under each link, and rank the links by AIC."""
    rows = {}
    problem = fitted.problem.with_fast_solver()
    columns = fitted.fit.columns[problem.design.independent(fitted.fit.columns)]
    for name, link in LINKS.items():
        with_link = replace(problem, likelihood=make_full(fitted.dataset, link))
        fit = refit(with_link, columns)
        refitted = replace(
            fitted, problem=with_link, reported=ReportedFit(fit, fit, None, NO_COLUMNS)
        )
        criteria = {kind: information_criterion(refitted, kind) for kind in ("aic", "bic")}
        rows[name] = {"llf": -problem.nobs * fit.loss, **criteria, "converged": fit.converged}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("link").sort_values("aic")
    table.insert(3, "delta_aic", table.aic - table.aic.min())
    return table
