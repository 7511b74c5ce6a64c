"""The linear model with partially penalized tests, which the paper compares itself with."""

from typing import Any

from ._base_model import PenalizedModel
from ._base_results import FittedResults
from ._support.habits import refuse_others
from ._support.parallel import Workers
from .data.arrays import from_arrays
from .data.dataset import Dataset
from .data.problems import linear_problem, with_variance
from .data.rows import RowOptions
from .estimation.store import MEMORY_LIMIT
from .fitting import coefficients
from .fitting.fit_model import fit_model
from .fitting.fit_warnings import report_data
from .formula import build as formulas
from .formula.namespace import caller_environment
from .prediction.new_rows import read_rows
from .prediction.predict import predict_linear_model
from .summaries.summarize import Particulars, linear_particulars


class PartialPenalizedOLSResults(FittedResults):
    """A fitted linear model, with the tests of `NonparametricBoxCoxResults`.

    ``params`` holds the slopes, in the response's units.
    """

    def _particulars(self) -> Particulars:
        return linear_particulars(self._fitted)

    @property
    def intercept(self) -> float:
        """The intercept, which is never penalized."""
        return -float(self._fitted.cutpoints(self._fitted.fit)[0])

    @property
    def scale(self) -> float:
        """The error variance: as fixed, or the residual sum of squares over ``df_resid``."""
        return coefficients.error_variance(self._fitted)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, at the fixed variance or else the maximizing one."""
        return coefficients.gaussian_log_likelihood(self._fitted)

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
        return predict_linear_model(self._fitted, read_rows(self._fitted, exog, transform, offset))

    @property
    def fittedvalues(self) -> Any:
        """The fitted rows' predictions."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less the fitted values."""
        return self.model.endog - self.predict()


class PartialPenalizedOLS(PenalizedModel, kind="linear"):
    """The model y = a + x'β + ε, with the tests of Shi, Song, Chen and Li (2019).

    Parameters
    ----------
    endog, exog, unpenalized, missing, freq_weights, weights, offset, memory_limit
        As for `NonparametricBoxCox`. The intercept is built in.
    """

    _results_class = PartialPenalizedOLSResults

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
        memory_limit: float = MEMORY_LIMIT,
        **others: Any,
    ) -> None:
        refuse_others(others, type(self).__name__)
        rows = RowOptions(missing, None, freq_weights, weights, offset)
        self._prepare(from_arrays(endog, exog, rows, memory_limit), unpenalized)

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
        memory_limit: float = MEMORY_LIMIT,
        drop_cols: Any = None,
        **others: Any,
    ) -> "PartialPenalizedOLS":
        """Make a model from a formula, as `NonparametricBoxCox.from_formula` does.

        Returns
        -------
        PartialPenalizedOLS
        """
        rows = RowOptions(missing, subset, freq_weights, weights, offset)
        refuse_others(others, "from_formula")
        environment = caller_environment(eval_env)
        model = cls.__new__(cls)
        model._prepare(
            formulas.from_formula(formula, data, rows, environment, memory_limit, None, drop_cols),
            unpenalized,
        )
        return model

    def _prepare(self, dataset: Dataset, unpenalized: Any) -> None:
        self._attach(dataset, linear_problem(dataset, unpenalized))
        report_data(dataset, self._problem.design)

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
        select: str | None = None,
        use_t: bool | None = None,
        solver: str = "fast",
        maxiter: int = 200,
        folds: int = 10,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        disp: bool = False,
        start_params: Any = None,
        **others: Any,
    ) -> PartialPenalizedOLSResults:
        """Select columns and estimate their slopes. Tests inherit these options.

        Parameters
        ----------
        procedure : {"published", "double"}, default "published"
            "published" is the method of Shi et al.; "double" adds double selection.
        scale : float, optional
            A fixed error variance. By default it is estimated from each unconstrained fit.
        penalty, criterion, lam, cov_type, cov_kwds, select, use_t
            As for `NonparametricBoxCox.fit`.
        solver, maxiter, folds, seed, n_jobs, progress, disp, start_params
            Likewise.

        Returns
        -------
        PartialPenalizedOLSResults
        """
        refuse_others(others, "fit")
        fitted = fit_model(
            self._dataset,
            with_variance(self._problem, scale),
            Workers(n_jobs, progress),
            disp,
            penalty=penalty,
            procedure=procedure,
            criterion=criterion,
            lam=lam,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            select=select,
            use_t=use_t,
            solver=solver,
            maxiter=maxiter,
            folds=folds,
            seed=seed,
        )
        return self._results_class(self, fitted)
