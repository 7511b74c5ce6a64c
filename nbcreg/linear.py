"""The linear model with partially penalized tests, which the paper compares itself with."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np

from ._base_model import PenalizedModel, caller_environment
from ._parallel import Workers
from ._testing import TestableResults
from .data import formula as formulas
from .data.arrays import from_arrays
from .data.rows import RowOptions
from .estimation.options import lambda_grid
from .estimation.problem import Problem
from .inference.procedures import estimate


class PartialPenalizedOLSResults(TestableResults):
    """A fitted linear model, with the tests of `NonparametricBoxCoxResults`.

    ``params`` holds the slopes, in the response's units.
    """

    _title = "Partial Penalized OLS Results"

    @property
    def intercept(self) -> float:
        """The intercept, which is never penalized."""
        return -float(self._user_cutpoints(self._fit)[0])

    @property
    def scale(self) -> float:
        """The error variance: as fixed, or the residual sum of squares over ``df_resid``."""
        return self._dispersion * self.model._unit**2

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, at the fixed variance or else the maximizing one."""
        mean_square = 2 * self._fit.loss * self.model._unit**2
        variance = mean_square if self._options.scale is None else self.scale
        return float(-self.nobs / 2 * (np.log(2 * np.pi * variance) + mean_square / variance))

    def predict(self, exog: Any = None, transform: bool = True, *, offset: Any = None) -> Any:
        """Predict the response's mean.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data; by default the fitted rows.
        transform : bool, default True
            Whether `exog` goes through the formula.
        offset : array_like, optional
            The new rows' offset, if the model has one.

        Returns
        -------
        Series or ndarray
        """
        rows = self._rows(exog, transform, offset)
        return rows.label(
            self.model._origin + (rows.index - self._fit.cutpoints[0]) * self.model._unit
        )

    @property
    def fittedvalues(self) -> Any:
        """The fitted rows' predictions."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less the fitted values."""
        return self.model.endog - self.predict()

    def _model_settings(self) -> dict[str, object]:
        how = "estimated" if self._options.scale is None else "fixed"
        return {"Intercept": f"{self.intercept:.4g}", "Error variance": f"{self.scale:.4g} ({how})"}


class PartialPenalizedOLS(PenalizedModel):
    """The model y = a + x'β + ε, with the tests of Shi, Song, Chen and Li (2019).

    Parameters
    ----------
    endog, exog, unpenalized, missing, freq_weights, weights, offset
        As for `NonparametricBoxCox`. The intercept is built in.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unpenalized: Any = None,
        missing: str = "none",
        *,
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> None:
        rows = RowOptions(missing, None, freq_weights, weights, offset)
        self._prepare(from_arrays(endog, exog, rows), unpenalized)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        unpenalized: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
        eval_env: Any = 0,
        memory_limit: float = formulas.MEMORY_LIMIT,
    ) -> "PartialPenalizedOLS":
        """Make a model from a formula, as `NonparametricBoxCox.from_formula` does.

        Returns
        -------
        PartialPenalizedOLS
        """
        rows = RowOptions(missing, subset, freq_weights, weights, offset)
        environment = caller_environment(eval_env)
        model = cls.__new__(cls)
        model._prepare(
            formulas.from_formula(formula, data, rows, environment, memory_limit), unpenalized
        )
        return model

    @cached_property
    def _unit(self) -> float:  # type: ignore[override]
        weights = self._design.weights
        return float(np.sqrt(weights @ (self.endog - weights @ self.endog) ** 2))

    @cached_property
    def _origin(self) -> float:  # type: ignore[override]
        return float(self._design.weights @ self.endog)

    @cached_property
    def _problem(self) -> Problem:
        level = (self.endog - self._origin) / self._unit
        return self._rows_problem(level, np.ones(1), squared=True)

    def fit(
        self,
        penalty: str | None = "scad",
        procedure: str = "published",
        criterion: str | None = None,
        lam: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        *,
        scale: float | None = None,
        solver: str = "fast",
        maxiter: int = 200,
        folds: int = 10,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PartialPenalizedOLSResults:
        """Select columns and estimate their slopes. Tests inherit these options.

        Parameters
        ----------
        procedure : {"published", "double"}, default "published"
            "published" is the method of Shi et al.; "double" adds double selection.
        scale : float, optional
            A fixed error variance. By default it is estimated from each unconstrained fit.
        penalty, criterion, lam, cov_type, cov_kwds, solver, maxiter, folds, seed, n_jobs, progress
            As for `NonparametricBoxCox.fit`.

        Returns
        -------
        PartialPenalizedOLSResults
        """
        if scale is not None and not (isinstance(scale, numbers.Real) and 0 < scale < np.inf):
            raise ValueError(f"scale must be a positive error variance or None, not {scale!r}.")
        workers, grid = Workers(n_jobs, progress), lambda_grid(lam)
        options, remarks = self._options(
            criterion,
            cov_type,
            cov_kwds,
            penalty=penalty,
            procedure=procedure,
            grid=None if grid is None else grid / self._unit,
            solver=solver,
            maxiter=maxiter,
            folds=folds,
            seed=seed,
            scale=None if scale is None else scale / self._unit**2,
        )
        problem = self._problem.for_fit(options, n_jobs)
        reported = estimate(problem, options, workers)
        results = PartialPenalizedOLSResults(self, problem, options, reported, remarks)
        results._diagnose()
        return results
