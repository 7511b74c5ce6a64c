"""The non-parametric Box-Cox model."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ._base_model import PenalizedModel
from ._support.dask_data import is_dask
from ._support.habits import refuse_others
from ._support.parallel import Workers
from ._support.typing import Array
from .data.arrays import from_arrays
from .data.dataset import Dataset
from .data.frames import MEMORY_LIMIT
from .data.problems import Choices
from .data.response import count_offset_warnings
from .data.rows import RowOptions
from .fitting.fit_arguments import UNNAMED
from .fitting.fit_model import fit_model
from .fitting.fit_warnings import report_data
from .formula import build as formulas
from .formula.error_scale import ErrorScale
from .formula.namespace import caller_environment
from .partitions.partitioned_model import PartitionedModel
from .results import NonparametricBoxCoxResults

# The attributes that a model of Dask data has only once it has read them.
_SET_BY_READING = ("_dataset", "_problem", "data", "k_constant")


class NonparametricBoxCox(PenalizedModel, kind="boxcox"):
    """The model g(y) = x'β + ε, in which g is increasing but unknown.

    By default it is fitted by composite probit regression: one probit for each threshold of the
    response, all with the same slopes (Zhou and Zou).
    There is no intercept; the cutpoints absorb it.

    Parameters
    ----------
    endog : array_like
        The response: numbers, or an ordered categorical.
    exog : array_like or sparse matrix
        The columns, which may outnumber the rows. They are copied, and standardized inside. Sparse,
        float32, int8 and bool columns stay so, and a read-only memory map is used in place.
    thresholds : int or array_like, default 19
        A number of evenly spaced quantiles of the response, or values of the response.
        Thresholds that split the sample alike are merged, and their weights added.
    threshold_weights : {"equal", "optimal"} or array_like, default "equal"
        "optimal" minimizes the summed variance of the standardized slopes of a first fit.
    unpenalized : list of str or int, optional
        Terms, column names or positions that always stay in the model.
    missing : {"none", "drop", "raise"}, default "none"
        "drop" leaves out incomplete rows. Otherwise a missing value is an error.
    freq_weights : array_like, optional
        How many times each row occurs.
    weights : array_like, optional
        Sampling weights. They make the covariance HC1, unless another robust one is chosen.
    offset : array_like, optional
        Added to x'β with a coefficient of 1.
    likelihood : {"composite", "full"}, optional
        "full" has a cutpoint between each two values of the response, and loses no information.
        By default "composite", unless another argument needs the full one.
    link : {"probit", "logit", "cloglog", "loglog"}, default "probit"
        The distribution of ε: normal, logistic, or Gumbel's for a minimum or a maximum.
    status : array_like, optional
        1 where the response is observed, 0 where it is known only to be above its value, and -1
        where it is at most its value.
    upper : array_like, optional
        Interval censoring: the response is above `endog` and at most `upper`, or exact where the
        two are equal. The ends may be infinite.
    scale : str or array_like, optional
        Heteroscedasticity: columns z, or a formula's right side for them. The scale of ε is
        exp(z'γ).
    absorb : array_like or list, optional
        Labels, or several columns of them. Each level gets a fixed effect, and no dummy is built.
    memory_limit : float, default 4e9
        An option that needs a compact `exog` as dense doubles, such as `absorb`, is refused if
        that would take more bytes than this.

    Attributes
    ----------
    formula : str or None
        The formula, if there was one.
    """

    _results_class = NonparametricBoxCoxResults
    # The Dask data, if the model was made from those. They are read when they are first needed.
    _partitioned: PartitionedModel | None = None

    if not TYPE_CHECKING:  # Or the checker would accept every misspelt attribute.

        def __getattr__(self, name: str) -> Any:
            if self._partitioned is not None and name in _SET_BY_READING:
                self._attach(*self._partitioned.read())
            return object.__getattribute__(self, name)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        thresholds: Any = 19,
        threshold_weights: Any = "equal",
        unpenalized: Any = None,
        missing: str = "none",
        *,
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
        likelihood: str | None = None,
        link: str = "probit",
        status: Any = None,
        upper: Any = None,
        scale: Any = None,
        absorb: Any = None,
        memory_limit: float = MEMORY_LIMIT,
        **others: Any,
    ) -> None:
        refuse_others(others, type(self).__name__)
        choices = Choices(thresholds, threshold_weights, unpenalized, likelihood, link)
        rows = RowOptions(missing, None, freq_weights, weights, offset, status, upper, absorb)
        error_scale = None if scale is None else ErrorScale(scale, caller_environment(0))
        if is_dask(endog) or is_dask(exog):
            lazy = PartitionedModel.from_arrays(
                endog, exog, rows, choices, memory_limit, error_scale
            )
            self._defer(lazy, None)
        else:
            self._prepare(from_arrays(endog, exog, rows, memory_limit, error_scale), choices)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        thresholds: Any = 19,
        threshold_weights: Any = "equal",
        unpenalized: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        weights: Any = None,
        offset: Any = None,
        likelihood: str | None = None,
        link: str = "probit",
        status: Any = None,
        upper: Any = None,
        scale: Any = None,
        absorb: Any = None,
        eval_env: Any = 0,
        memory_limit: float = MEMORY_LIMIT,
        drop_cols: Any = None,
        **others: Any,
    ) -> "NonparametricBoxCox":
        """Make a model from a patsy formula. ``nbcreg.nbc`` is the same call.

        Parameters
        ----------
        formula : str
            A formula of any length, in which ``.`` stands for the other columns of `data`.
            Factors after a bar, as in ``y ~ x | unit + year``, are absorbed.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. A Dask frame may exceed memory: it is
            read in a few passes, of which the first comes with `fit`.
        subset : array_like, optional
            A mask, or index labels, of the rows to use.
        thresholds, threshold_weights, unpenalized, missing, likelihood, link, scale
            As for the class, but incomplete rows are dropped by default.
        freq_weights, weights, offset, status, upper, absorb : str or array_like, optional
            As for the class. A column named here is not part of ``.``.
        eval_env : int or mapping, default 0
            Where other names in the formula are found: this many frames above the caller.
        memory_limit : float, default 4e9
            A formula whose stored design would need more bytes than this is refused.
        drop_cols : list of str, optional
            Names of design columns to leave out.

        Returns
        -------
        NonparametricBoxCox
        """
        choices = Choices(thresholds, threshold_weights, unpenalized, likelihood, link)
        rows = RowOptions(missing, subset, freq_weights, weights, offset, status, upper, absorb)
        refuse_others(others, "from_formula")
        environment = caller_environment(eval_env)
        error_scale = None if scale is None else ErrorScale(scale, environment)
        model = cls.__new__(cls)
        if is_dask(data):
            lazy = PartitionedModel.from_formula(
                formula, data, rows, choices, environment, memory_limit, error_scale, drop_cols
            )
            model._defer(lazy, formula)
            return model
        dataset = formulas.from_formula(
            formula, data, rows, environment, memory_limit, error_scale, drop_cols
        )
        model._prepare(dataset, choices)
        return model

    def _defer(self, partitioned: PartitionedModel, formula: str | None) -> None:
        """Give the model Dask data, of which it never holds the rows."""
        self._partitioned = partitioned
        self.__dict__ |= {"formula": formula, "endog": None, "exog": None}

    def _prepare(self, dataset: Dataset, choices: Choices) -> None:
        self._attach(dataset, choices.problem(dataset))
        dataset.notes += count_offset_warnings(dataset.response, dataset.per_row)
        report_data(dataset, self._problem.design)

    @property
    def _likelihood(self) -> Any:
        return self._problem.likelihood

    @property
    def thresholds(self) -> Array:
        """The thresholds, increasing: the values of the response that have a cutpoint."""
        return self._likelihood.thresholds.copy()

    @property
    def threshold_weights(self) -> Array:
        """The thresholds' weights, which sum to 1. Optimal weights are found only by `fit`."""
        return self._likelihood.threshold_weights.copy()

    def fit(
        self,
        penalty: str | None = "scad",
        procedure: str = "double",
        criterion: str | None = None,
        lam: Any = None,
        cov_type: str = UNNAMED,
        cov_kwds: dict[str, Any] | None = None,
        *,
        select: str | None = None,
        controls: Any = "linear",
        bias_correction: bool | None = None,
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
    ) -> NonparametricBoxCoxResults:
        """Select columns and estimate their slopes. Tests inherit these options.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", None}, default "scad"
            With None every column stays, and the two procedures are the same.
        procedure : {"double", "published"}, default "double"
            "double" selects, adds the columns that predict the unpenalized or tested ones, and
            refits without a penalty. "published" is the paper's penalized estimate and test.
        criterion : {"calibrated", "gic", "bic", "cv"}, optional
            How λ is chosen; by default "calibrated" for "double" and "gic" for "published".
        lam : float or array_like, optional
            A fixed λ for the standardized columns, or a grid, all of which is fitted.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster", "CR2", "HAC"}, default "nonrobust"
            "nonrobust" assumes the model. "CR2" is for few clusters, or few treated ones.
        cov_kwds : dict, optional
            ``{"groups": ...}``: a column's name, or a cluster label for each row; two of them
            for two-way clusters. For a survey, "cluster" also takes ``"strata"``, within which the
            labels of ``"groups"`` are read. ``{"maxlags": ...}`` for "HAC", with ``"time"`` for the
            rows' order and ``"groups"`` for a panel's units. ``"use_correction"`` switches the
            small-sample factor of "cluster" (on) and "HAC" (off).
        select : {"terms", "columns"}, optional
            With "terms" a factor or a spline enters whole, and an interaction brings its margins.
            It is the default of the double procedure, and "columns" that of the published one.
        controls : {"linear", "flexible"} or a scikit-learn regressor, default "linear"
            With "flexible", all but the unpenalized and the tested columns get linear splines
            and interactions.
            A regressor is cross-fitted in `folds`, and serves the unpenalized columns alone. Either
            makes the covariance HC3, unless one is named.
        bias_correction : bool, optional
            Whether to remove the incidental parameters bias: the factor by which many columns or
            levels inflate every slope. By default it is removed if effects are absorbed, or if
            a few rows have over twice as many columns to select from.
        use_t : bool, optional
            Whether to refer to t and F, on ``df_resid`` or the clusters less one.
        solver : {"fast", "quadratic", "paper"}, default "fast"
            "quadratic" selects on a Gram matrix, which is much faster with many more rows than
            columns. What it reports is still the exact fit, but it may choose other marginal
            columns. "paper" is the published algorithm, a much slower check on the other.
        maxiter : int, default 200
            The most steps at one λ. The paper's solver gets 1000 sweeps for each.
        folds, seed : int, default 10 and 0
            The number of folds for ``criterion="cv"`` or a regressor, and the seed that deals them.
        n_jobs : int, optional
            Cores for the folds, and for the rows of a tall fit; -1 for all. Results are the same.
        progress : bool, optional
            Whether to show a bar for the folds, or for the passes over Dask data; by default after
            two seconds.
        disp : bool, default False
            Whether to print a line on the fit's convergence.
        start_params : array_like, optional
            Ignored. statsmodels' ``MICE`` passes it, but the fit chooses its own starting values.

        Returns
        -------
        NonparametricBoxCoxResults

        References
        ----------
        Zhou and Zou. A non-parametric Box-Cox approach to robustifying high-dimensional linear
        hypothesis testing.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> results.selected
        ['d', 'x']
        >>> results.params.round(0).tolist()
        [1.0, 1.0, 0.0]
        """
        refuse_others(others, "fit")
        if self._partitioned is None:
            fit: Any = partial(fit_model, self._dataset, self._problem)
        else:
            fit = self._partitioned.fit
        fitted = fit(
            Workers(n_jobs, progress),
            disp,
            penalty=penalty,
            procedure=procedure,
            criterion=criterion,
            lam=lam,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            select=select,
            controls=controls,
            bias_correction=bias_correction,
            use_t=use_t,
            solver=solver,
            maxiter=maxiter,
            folds=folds,
            seed=seed,
        )
        return self._results_class(self, fitted)


nbc = NonparametricBoxCox.from_formula
