"""What the two models' results share: estimates, their covariance, and saving."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from ._checks import finite_array
from ._typing import Array
from ._warnings import NbcregWarning, warn
from .data.arrays import new_offset, new_rows
from .data.dataset import Dataset
from .estimation.options import FitOptions
from .estimation.problem import Fit, Problem
from .inference.procedures import Estimate
from .inference.sandwich import Sandwich, dispersion, make_sandwich
from .report.tables import normal_intervals


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict: their centred index, their labels, and their columns if they are new."""

    index: Array
    labels: pd.Index | None
    standardized: Array | None = None

    def label(self, values: Array) -> Any:
        return values if self.labels is None else pd.Series(values, self.labels)


class FittedResults(LikelihoodModelResults):
    """A fit in the user's units. Columns that are not in the model have slope 0 and NaN errors."""

    _scale_notes: tuple[str, ...] = ()
    k_constant = 0

    def __init__(
        self,
        model: Any,
        problem: Problem,
        options: FitOptions,
        reported: Estimate,
        remarks: list[NbcregWarning],
    ) -> None:
        self.model = model
        self._problem, self._options, self._reported = problem, options, reported
        self._fit, self._remarks = reported.fit, remarks
        self._dataset: Dataset = model._dataset

    def _per_standard_unit(self, columns: Any) -> Array:
        """Return what turns the solver's slopes of `columns` into the user's."""
        return self.model._unit / self._problem.design.scale[columns]

    def _by_column(self, values: Array) -> Any:
        return pd.Series(values, self._names) if self._dataset.labelled else values

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._dataset.names)

    def _user_slopes(self, fit: Fit) -> Array:
        slopes = np.zeros(len(self._dataset.names))
        slopes[fit.columns] = fit.slopes * self._per_standard_unit(fit.columns)
        return slopes

    def _index_origin(self, fit: Fit) -> float:
        """Return x'β at the columns' means, which the solver's index leaves out."""
        design = self._problem.design
        return float(
            design.center[fit.columns] @ (fit.slopes * self._per_standard_unit(fit.columns))
        )

    def _user_cutpoints(self, fit: Fit) -> Array:
        return fit.cutpoints * self.model._unit + self._index_origin(fit) - self.model._origin

    @cached_property
    def _dispersion(self) -> float:
        return dispersion(self._problem, self._options, self.df_model, self._fit.loss)

    @cached_property
    def _sandwich(self) -> Sandwich:
        return make_sandwich(self._problem, self._options, self._fit, self._dispersion)

    @cached_property
    def _covariance(self) -> Array:
        """Of the slopes in the model, in the user's units."""
        units = self._per_standard_unit(self._fit.columns)
        return self._sandwich.slope_covariance(self.nobs) * np.outer(units, units)

    def _leading_names(self, fit: Fit) -> list[str]:
        sizes = np.abs(fit.slopes)
        leading = np.argsort(-sizes)[: (sizes >= 0.1 * sizes.max(initial=0)).sum()]
        return self._dataset.names_of(fit.columns[leading])

    @cached_property
    def params(self) -> Any:
        """The slopes, exactly 0 for columns that are not in the model."""
        return self._by_column(self._user_slopes(self._fit))

    @cached_property
    def bse(self) -> Any:
        """Sandwich standard errors given the selection; NaN for columns not in the model."""
        errors = np.full(len(self._dataset.names), np.nan)
        errors[self._fit.columns] = np.sqrt(np.abs(self._covariance.diagonal()))
        return self._by_column(errors)

    @property
    def tvalues(self) -> Any:
        """``params / bse``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided normal p-values given the selection. `test_each` allows for it."""
        return self._by_column(2 * special.ndtr(-np.abs(np.asarray(self.tvalues))))

    @property
    def selected(self) -> list[str]:
        """The names of the columns in the model, unpenalized ones included."""
        return self._dataset.names_of(np.sort(self._fit.columns))

    @property
    def lam(self) -> float:
        """The chosen λ, or 0 without a penalty."""
        path = self._reported.path
        return 0.0 if path is None else path.best.lam * self.model._unit

    @property
    def converged(self) -> bool:
        """Whether the fit, and the path behind it, met their optimality conditions."""
        return self._reported.converged

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or the sum of their frequency weights."""
        return self.model.nobs

    @property
    def df_model(self) -> int:
        """The number of columns in the model."""
        return len(self._fit.columns)

    @property
    def df_resid(self) -> int:
        """`nobs` less the slopes and the cutpoints or intercept."""
        return self.nobs - self.df_model - len(self._fit.cutpoints)

    @property
    def cov_type(self) -> str:
        """The covariance in use."""
        return self._options.cov_type

    @property
    def use_t(self) -> bool:
        """False: the reference distributions are normal and chi-squared."""
        return False

    def _path_fits(self) -> tuple[Array, list[Fit]]:
        path = self._reported.path
        return (
            (np.zeros(1), [self._fit])
            if path is None
            else (path.lams * self.model._unit, path.fits)
        )

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ fitted: lam, n_selected, loss, criterion, converged and chosen."""
        path, (lams, fits) = self._reported.path, self._path_fits()
        return pd.DataFrame(
            {
                "lam": lams,
                "n_selected": [len(fit.columns) for fit in fits],
                "loss": [fit.loss * self.model._unit**2 for fit in fits],
                "criterion": np.nan if path is None else path.criterion * self.model._unit**2,
                "converged": [fit.converged for fit in fits],
                "chosen": np.arange(len(fits)) == (0 if path is None else path.chosen),
            }
        )

    @property
    def path_params(self) -> pd.DataFrame:
        """The penalized slopes at each λ, of the columns that are ever in the model."""
        lams, fits = self._path_fits()
        columns = np.unique(np.concatenate([fit.columns for fit in fits]))
        slopes = np.array([fit.slopes_of(columns) for fit in fits]) * self._per_standard_unit(
            columns
        )
        return pd.DataFrame(slopes, pd.Index(lams, name="lam"), self._dataset.names_of(columns))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Return normal intervals for the slopes, given the selection.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        cols : list of str or int, optional
            The columns; by default all.

        Returns
        -------
        DataFrame or ndarray
            Lower and upper limits, NaN for columns that are not in the model.
        """
        rows: Any = slice(None) if cols is None else self._dataset.columns("cols", cols)
        limits = normal_intervals(np.asarray(self.params), np.asarray(self.bse), alpha)[rows]
        return pd.DataFrame(limits, self._names[rows]) if self._dataset.labelled else limits

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the sandwich covariance of the slopes, given the selection.

        Parameters
        ----------
        r_matrix : array_like, optional
            Return the covariance of ``r_matrix @ params`` instead.
        column : list of str or int, optional
            Return that of these columns alone. A wide model's whole matrix is large.

        Returns
        -------
        DataFrame or ndarray
            NaN wherever a column that is not in the model is involved.
        """
        p = len(self._dataset.names)
        if r_matrix is not None:
            rows = np.atleast_2d(finite_array("r_matrix", r_matrix))
            if column is not None or rows.shape[1] != p:
                raise ValueError(f"r_matrix must have {p} columns, and excludes column=.")
            used = np.flatnonzero(rows.any(axis=0))
            rows, known = rows[:, used], np.asarray(self.cov_params(column=used))
            covariance = rows @ np.nan_to_num(known) @ rows.T
            unknown = rows[:, np.isnan(known.diagonal())].any(axis=1)
            covariance[unknown] = covariance[:, unknown] = np.nan
            return covariance
        columns = np.arange(p) if column is None else self._dataset.columns("column", column)
        slot = np.full(p, -1)
        slot[self._fit.columns] = np.arange(self.df_model)
        padded = np.pad(self._covariance, (0, 1), constant_values=np.nan)
        covariance = padded[np.ix_(slot[columns], slot[columns])]
        if column is not None and np.ndim(column) == 0 and len(columns) == 1:
            return covariance[0, 0]
        names = self._names[columns]
        return pd.DataFrame(covariance, names, names) if self._dataset.labelled else covariance

    @property
    def normalized_cov_params(self) -> Any:
        """``cov_params() / scale``."""
        return self.cov_params() / self.scale

    def _rows(self, exog: Any, transform: bool, offset: Any) -> Rows:
        dataset, fit, design = self._dataset, self._fit, self._problem.design
        if exog is None:
            if offset is not None:
                raise ValueError("offset= is for new rows. Give exog too.")
            return Rows(fit.index(self._problem), dataset.index if dataset.labelled else None)
        found: list[NbcregWarning] = []
        values, frame = new_rows(dataset, exog, fit.columns, transform, found)
        for warning in found:
            warn(warning)
        if np.isinf(values).any():
            infinite = fit.columns[np.isinf(values[:, :-1]).any(axis=0)]
            raise ValueError(f"Columns {dataset.quote(infinite)} of exog hold inf. Replace it.")
        standardized = (values[:, :-1] - design.center[fit.columns]) / design.scale[fit.columns]
        index = standardized @ fit.slopes + values[:, -1]
        index += new_offset(dataset, offset, frame, len(index)) / self.model._unit
        return Rows(index, None if frame is None else frame.index, standardized)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save everything, the fitted rows included, for `nbcreg.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool, default False
            Must be False: tests and predictions need the data.
        """
        from ._saving import save

        if remove_data:
            self.remove_data()
        save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results, as `nbcreg.load` does."""
        from ._saving import load

        return load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        from ._saving import reduce

        return reduce(self)

    def remove_data(self) -> NoReturn:
        """Not available: every test refits the data."""
        raise NotImplementedError(
            "remove_data is not available, since tests and predictions need the data. To keep "
            "the estimates alone, store params, bse or summary().as_text()."
        )

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results come from ``fit``."""
        raise NotImplementedError("Results cannot be re-initialized. Call the model's fit().")
