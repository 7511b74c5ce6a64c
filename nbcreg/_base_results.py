"""What the two models' results share: estimates, tests and saving."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ._loading import load
from ._support.habits import LACKING_ATTRIBUTES, refuse_others
from ._support.parallel import Workers
from .fitting import coefficients
from .fitting.corrections import corrections_to_inference
from .fitting.fitted import Fitted
from .fitting.pooling import UnlabelledResults
from .hypotheses import contrasts
from .hypotheses.each_coefficient import each_coefficient
from .hypotheses.hypothesis import read_hypothesis
from .hypotheses.hypothesis_test import HypothesisTest, run_test
from .hypotheses.power import PowerAnalysis, analyse_power
from .report.table_packages import TableFacts, Tabulated, prefer_hooks_in_maketables
from .report.tables import Displayed, Report
from .storage.archive import to_bytes, write_archive
from .storage.migrations import Document
from .storage.outdated import Correction
from .summaries.kept_numbers import describe_numbers
from .summaries.named_terms import tidy_fit
from .summaries.summarize import Particulars, summarize, summarize_in_frames, table_facts


class FittedResults(Displayed, Tabulated, LikelihoodModelResults):
    """A fit in the user's units. A column that is not in the model has slope 0, and no `bse`."""

    k_constant = 0
    # The release behind a loaded fit that a later one corrected. None stands for this release.
    _computed_by: str | None = None

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self.model, self._fitted = model, fitted

    if not TYPE_CHECKING:  # Or the checker would accept every misspelt attribute.

        def __getattr__(self, name: str) -> Any:
            if name in LACKING_ATTRIBUTES and not hasattr(type(self), name):
                raise AttributeError(f"These results have no {name}: {LACKING_ATTRIBUTES[name]}.")
            return object.__getattribute__(self, name)

    def _particulars(self) -> Particulars:
        raise NotImplementedError

    @property
    def _results(self) -> UnlabelledResults:
        """The name under which statsmodels' MICE looks for results without pandas labels."""
        return UnlabelledResults(self, self._fitted)

    @cached_property
    def params(self) -> Any:
        """The slopes, exactly 0 for columns that are not in the model."""
        return self._fitted.by_column(self._fitted.slopes(self._fitted.fit))

    @cached_property
    def bse(self) -> Any:
        """Sandwich standard errors given the selection; NaN for columns not in the model."""
        return self._fitted.by_column(
            coefficients.of_all(self._fitted, self._fitted.estimates.standard_errors)
        )

    @property
    def tvalues(self) -> Any:
        """``params / bse``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values given the selection. `test_each` allows for it."""
        prefer_hooks_in_maketables()
        return self._fitted.by_column(
            coefficients.of_all(self._fitted, self._fitted.estimates.pvalues)
        )

    @property
    def selected(self) -> list[str]:
        """The names of the columns in the model, unpenalized ones included."""
        return self._fitted.dataset.names_of(self._fitted.given(np.sort(self._fitted.fit.columns)))

    @property
    def lam(self) -> float:
        """The chosen λ, or 0 without a penalty."""
        return coefficients.chosen_lambda(self._fitted)

    @property
    def converged(self) -> bool:
        """Whether the fit, and the path behind it, met their optimality conditions."""
        return self._fitted.reported.converged

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or the sum of their frequency weights."""
        return self.model.nobs

    @property
    def df_model(self) -> int:
        """The number of columns in the model."""
        return len(self._fitted.fit.columns)

    @property
    def df_resid(self) -> int:
        """`nobs` less the slopes, any effects, and the composite's cutpoints or one intercept."""
        return self._fitted.residual_df

    @property
    def cov_type(self) -> str:
        """The covariance in use."""
        return self._fitted.problem.options.cov_type

    @property
    def use_t(self) -> bool:
        """Whether the reference distributions are t and F, and not normal and χ²."""
        return self._fitted.problem.options.has_t

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ fitted: lam, n_selected, loss, criterion, converged and chosen."""
        return coefficients.path_table(self._fitted)

    @property
    def path_params(self) -> pd.DataFrame:
        """The penalized slopes at each λ, of the columns that are ever in the model."""
        return coefficients.path_slopes(self._fitted)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Return intervals for the slopes, given the selection.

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
        return coefficients.intervals(self._fitted, alpha, cols)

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
        return coefficients.covariance_of(self._fitted, r_matrix, column)

    @property
    def normalized_cov_params(self) -> Any:
        """``cov_params() / scale``."""
        return self.cov_params() / self.scale

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        **others: Any,
    ) -> Report:
        """Summarize the settings and the columns in the model.

        Terms that the formula names, and that the selection dropped, show their own tests.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            A name for each column, dropped ones included.
        title : str, optional
            A title.
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        refuse_others(others, "summary")
        return summarize(self._fitted, self._particulars(), yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Summarize the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str, default "%.4f"
            How numbers are printed.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        particulars = self._particulars()
        return summarize_in_frames(
            self._fitted, particulars, yname, xname, title, alpha, float_format
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the rows of `summary` as a frame, under pyfixest's column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            Where its column ``Selected`` is False, a row comes from that term's own test.
        """
        return tidy_fit(self._fitted, alpha)

    def _table_facts(self) -> TableFacts:
        return table_facts(self._fitted)

    def linear_hypothesis(
        self, C: Any, t: Any = None, method: str = "lr", columns: Any = None
    ) -> HypothesisTest:
        """Test Cβ = t, with the tested columns unpenalized, whether or not they were selected.

        Under the default procedure this is post-selection inference: the p-value allows for the
        choice of the controls.

        Parameters
        ----------
        C : str, list of str, DataFrame or array_like
            Equations such as ``"a = 0, b = 2*c"``; a term's name, for all of its columns being
            zero; a frame with named columns; or a matrix. Redundant rows are dropped.
        t : array_like, optional
            The right-hand side, by default 0.
        method : {"lr", "score", "wald", "wald_godambe", "score_godambe", "adaptive"}, default "lr"
            The statistic. All share the two fits, which are made once. The first five look for one
            shift of the whole distribution. "adaptive" also finds an effect on its top or its
            bottom, and tests only that columns or terms have no effect.
        columns : list of str or int, optional
            The columns that a matrix `C` refers to; by default all.

        Returns
        -------
        HypothesisTest

        References
        ----------
        Belloni, Chernozhukov and Hansen (2014). Inference on treatment effects after selection
        among high-dimensional controls.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> bool(results.linear_hypothesis("d = 0").pvalue < 0.001)
        True
        >>> bool(results.linear_hypothesis("d = x, noise = 0").pvalue < 0.05)
        False
        >>> results.linear_hypothesis("d", method="adaptive").components.index.tolist()
        ['whole', 'top', 'bottom']
        """
        return run_test(self._fitted, read_hypothesis(self.model._dataset, C, t, columns), method)

    def test_each(
        self,
        names: Any = None,
        method: str = "lr",
        adjust: str | None = "holm",
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test that each coefficient is zero, as `linear_hypothesis` would one by one.

        Parameters
        ----------
        names : list of str or int, optional
            Terms, column names or positions; by default all columns, dropped ones too.
        method : str, default "lr"
            As for `linear_hypothesis`.
        adjust : str or None, default "holm"
            A method of statsmodels' ``multipletests``, applied to the rows that have a p-value.
            "romano-wolf" allows for the estimates' correlation, and for the fit's clusters.
        alpha : float, default 0.05
            One minus the intervals' coverage. They are simultaneous under "romano-wolf" alone.
        n_jobs : int, optional
            The number of joblib workers; -1 for all cores. Results are the same.
        progress : bool, optional
            Whether to show a progress bar; by default after two seconds.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``statistic``, ``pvalue``, ``pvalue_adj``, ``ci_lower``,
            ``ci_upper``, ``n_controls``, and a ``note`` on any doubtful or missing result.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> (results.test_each().pvalue_adj < 0.05).to_dict()
        {'d': True, 'x': True, 'noise': False}
        """
        return each_coefficient(
            self._fitted, names, method, adjust, alpha, Workers(n_jobs, progress)
        )

    def ratio_conf_int(self, numerator: Any, denominator: Any, alpha: float = 0.05) -> pd.Series:
        """Estimate the ratio of two coefficients, which is free of β's scale.

        Parameters
        ----------
        numerator, denominator : str or int
            Two columns. Both are left unpenalized.
        alpha : float, default 0.05
            One minus the coverage of Fieller's interval.

        Returns
        -------
        Series
            ``ratio``, ``ci_lower`` and ``ci_upper``. The limits are infinite, with a warning, if
            the denominator may be zero.
        """
        return contrasts.ratio_interval(self._fitted, numerator, denominator, alpha)

    def power(
        self,
        C: Any,
        effect: Any,
        *,
        t: Any = None,
        columns: Any = None,
        nobs: float | None = None,
        target_power: float = 0.8,
        alpha: float = 0.05,
        method: str = "lr",
    ) -> PowerAnalysis:
        """Return a test's power, and the rows it needs, for data like these.

        It is the noncentral distribution of the paper's Theorem 2, at the unconstrained fit.

        Parameters
        ----------
        C : str, list of str, DataFrame or array_like
            The hypothesis, as for `linear_hypothesis`, with independent rows.
        effect : float or array_like
            Cβ − t under the alternative.
        t, columns, method
            As for `linear_hypothesis`.
        nobs : float, optional
            The number of rows for the power; by default as fitted.
        target_power : float, default 0.8
            The power for which the number of rows is wanted.
        alpha : float, default 0.05
            The test's level.

        Returns
        -------
        PowerAnalysis
        """
        written = read_hypothesis(self.model._dataset, C, t, columns)
        return analyse_power(self._fitted, written, effect, nobs, target_power, alpha, method)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Return statsmodels' z test of each row, each from its own partially penalized fit.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Any `C` of `linear_hypothesis`, or a tuple ``(C, t)``.
        use_t : bool, optional
            Whether to refer to t, and not the normal. By default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return contrasts.z_tests(self._fitted, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool | None = True
    ) -> ContrastResults:
        """Return statsmodels' joint χ² test, which is ``method="wald_godambe"``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Any `C` of `linear_hypothesis`, or a tuple ``(C, t)``.
        use_f : bool, optional
            Whether to refer to F, and not χ². By default as the fit does.
        scalar : bool, default True
            With False the statistic is a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return contrasts.joint_wald_test(self._fitted, r_matrix, use_f, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
        *,
        method: str = "wald_godambe",
    ) -> WaldTestResults:
        """Return a `wald_test` that all of a term's columns are zero, for each term.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with a label.
        combine_terms : list of str, optional
            For each string, a joint test of all terms whose names contain it.
        scalar : bool, optional
            Accepted for statsmodels' sake; the table always holds scalars.
        method : str, default "wald_godambe"
            As for `linear_hypothesis`. "lr" also serves terms with a level that is unbounded.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return contrasts.term_tests(
            self._fitted, skip_single, extra_constraints, combine_terms, method
        )

    def f_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `linear_hypothesis` or `wald_test`."""
        raise NotImplementedError("There is no F test here. Use linear_hypothesis or wald_test.")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Test each difference between two levels of a factor, as `t_test` would.

        Parameters
        ----------
        term_name : str
            A factor of the formula.
        method : str or list of str, default "hs"
            Methods of statsmodels' ``multipletests``.
        alpha : float, default 0.05
            The familywise level.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        object
            With ``result_frame``, ``contrasts`` and ``contrast_labels``, as in statsmodels.
        """
        return contrasts.pairwise_tests(self, self._fitted, *args, **kwargs)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save everything, the fitted rows included, for `nbcreg.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool, default False
            Must be False: tests and predictions need the data.
        """
        if remove_data:
            self.remove_data()
        write_archive(self._whole_document(), fname)

    def _whole_document(self) -> Document:
        numbers = {"numbers": describe_numbers(self._fitted), "release": self._computed_by}
        return self._fitted.describe(self.model._problem) | numbers

    def _corrections(self) -> list[Correction]:
        return corrections_to_inference(self._fitted, self._fitted.estimates.degrees)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results, as `nbcreg.load` does."""
        return load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        saved, model = to_bytes(self._whole_document()), self.model
        is_ours = type(self).__module__.split(".")[0] == "nbcreg" and not model._subclass_state()
        return load, (saved,), None if is_ours else (type(self), model._subclass_state())

    def __setstate__(self, state: tuple[type, Any]) -> None:
        self.__class__ = state[0]
        if state[1] is not None:
            self.model.__setstate__(state[1])

    def remove_data(self) -> NoReturn:
        """Not available: every test refits the data."""
        raise NotImplementedError(
            "remove_data is not available, since tests and predictions need the data. To keep "
            "the estimates alone, store params, bse or summary().as_text()."
        )

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results come from ``fit``."""
        raise NotImplementedError("Results cannot be re-initialized. Call the model's fit().")
