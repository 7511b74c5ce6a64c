"""Results of the non-parametric Box-Cox model."""

from typing import Any

import pandas as pd

from ._base_results import FittedResults
from ._support.dask_data import is_dask
from ._support.habits import refuse_others
from ._support.parallel import Workers
from ._support.typing import Array
from .diagnostics import plot
from .diagnostics.diagnose import SlopeConstancyTest, link_table, slope_constancy
from .effects.event_study.event_study import EventStudy, study_event
from .effects.marginal.marginal_effects import MarginalEffects
from .effects.marginal.margins import average_effects
from .effects.treatment.treatment import treatment_effects
from .effects.treatment.treatment_effect import TreatmentEffect
from .fitting import coefficients
from .fitting.fitted import Fitted
from .hypotheses.discover import discover
from .hypotheses.discoveries import Discoveries
from .partitions.average_effect import average_effect
from .partitions.lazy_predictions import predict_lazily
from .partitions.partitioned_fit import PartitionedFit
from .prediction.new_rows import read_rows
from .prediction.predict import predict_response
from .prediction.prediction import Prediction, predict_with_intervals
from .prediction.transform import BoxCoxPower, nearest_power, residuals, to_latent, to_response
from .summaries.summarize import Particulars, box_cox_particulars


class NonparametricBoxCoxResults(FittedResults):
    """A fitted non-parametric Box-Cox model, from `NonparametricBoxCox.fit`.

    Start from your question:

    - Does a variable matter, or are two slopes equal? `linear_hypothesis`.
    - By how much does a treatment change the response? `treatment_effect`, or `event_study` for a
      policy that units adopt over time.
    - What does the fitted model imply for the response's mean or quantiles? `get_margeff`.
    - Which of many columns matter? `discover`, or `test_each` for a test of every one.
    - What will a new row's response be? `predict`, and `get_prediction` for intervals.

    `summary` shows the slopes. Under the probit they are in units of the error's standard
    deviation. Values by column or by row carry pandas labels if the data did.

    Attributes
    ----------
    model : NonparametricBoxCox
        The model that was fitted.
    """

    @property
    def _likelihood(self) -> Any:
        return self._fitted.problem.likelihood

    def _with_rows(self, name: str) -> Fitted:
        """Return the fit, or raise ValueError if its rows are not in memory, as `name` needs."""
        self._fitted.problem.require_rows(name)
        return self._fitted

    def _particulars(self) -> Particulars:
        return box_cox_particulars(self._fitted)

    @property
    def cutpoints(self) -> Any:
        """The estimates of g at the thresholds, on the scale of x'β."""
        values = self._fitted.cutpoints(self._fitted.fit)
        thresholds = pd.Index(self.model.thresholds, name="threshold")
        return pd.Series(values, thresholds) if self._fitted.dataset.labelled else values

    @property
    def threshold_weights(self) -> Array:
        """The thresholds' weights in this fit."""
        return self._likelihood.threshold_weights.copy()

    @property
    def scale(self) -> float:
        """1, since the model fixes the error's scale. For `scale=`, see `scale_params`."""
        return 1.0

    @property
    def llf(self) -> float:
        """The log-likelihood. A composite one's differences are not χ²: use `linear_hypothesis`."""
        return -self.nobs * self._fitted.fit.loss

    @property
    def aic(self) -> float:
        """Akaike's criterion of the full likelihood. It counts the cutpoints."""
        return coefficients.information_criterion(self._fitted, "aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion of the full likelihood."""
        return coefficients.information_criterion(self._fitted, "bic")

    @property
    def scale_params(self) -> Any:
        """γ, the coefficients of the logarithm of the error scale; empty without `scale=`."""
        return coefficients.of_error_scale(self._fitted, self._fitted.estimates.values)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects by factor and level, on the scale of x'β, with mean 0 over rows."""
        return coefficients.fixed_effects(self._fitted)

    @property
    def scale_bse(self) -> Any:
        """The standard errors of `scale_params`."""
        return coefficients.of_error_scale(self._fitted, self._fitted.estimates.standard_errors)

    @property
    def fittedvalues(self) -> Any:
        """The fitted rows' predicted medians."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The residuals g(y) − x'β, divided by any error scale. They are NaN if censored."""
        return residuals(self._with_rows("resid"))

    def transform(self, y: Any) -> Any:
        """Return the estimated g at `y`, on the scale of x'β.

        It is linear between the observed values, and constant beyond their range; or NaN, if
        the response is censored there.

        Parameters
        ----------
        y : float or array_like
            Values of the response.

        Returns
        -------
        float, ndarray or Series
        """
        return to_latent(self._fitted, y)

    def inverse_transform(self, z: Any) -> Any:
        """Return the response at which g is `z`.

        The result never leaves the observed range. A tied value owns an interval of `z`, so a
        discrete response maps back to its own values.

        Parameters
        ----------
        z : float or array_like
            Values on the scale of x'β + ε.

        Returns
        -------
        float, ndarray or Series
        """
        return to_response(self._fitted, z)

    def nearest_power(self) -> BoxCoxPower:
        """Return the Box-Cox power nearest to the estimated g, and how near it is.

        Returns
        -------
        BoxCoxPower
        """
        return nearest_power(self._fitted)

    def predict(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        q: Any = None,
        y: Any = None,
        offset: Any = None,
        transform: bool = True,
        scale: Any = None,
        absorb: Any = None,
    ) -> Any:
        """Predict on the response's scale. A row with a missing value gives NaN.

        So does, with a warning, whatever depends on a tail that censoring hides.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data; by default the fitted rows.
        which : {"median", "mean", "quantile", "cdf", "prob", "linear"}, default "median"
            "cdf" is P(Y ≤ y). "prob" gives a column for each observed category of an ordinal or
            count response, with its probability. "linear" is x'β plus any offset and effects.
        q : float or list of float, optional
            The probability for "quantile". A list gives a column for each.
        y : float or array_like, optional
            The value for "cdf". A Series, or an array with one value for each row, is paired
            with the rows; a list, or an array of another length, gives a column for each value.
        offset : array_like, optional
            The new rows' offset, if the model has one that `exog` does not hold by name.
        transform : bool, default True
            Whether `exog` goes through the formula.
        scale, absorb : array_like, optional
            Their columns of the error scale, and their labels, if `exog` does not hold them.

        Returns
        -------
        Series, DataFrame or ndarray
            With the index of `exog`, if it has one. For Dask data it is a lazy Dask collection.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> new = pd.DataFrame({"d": [0, 1], "x": 0.0, "noise": 0.0})
        >>> results.predict(new).round(1).tolist()  # The true medians are 1 and 1.65.
        [1.0, 1.6]
        """
        if is_dask(exog) or (exog is None and not self._fitted.problem.in_memory):
            if scale is not None or absorb is not None:
                raise ValueError("With Dask data, put the columns of scale= and absorb= in exog.")
            return predict_lazily(self._fitted, exog, which, q, y, offset, transform)
        return predict_response(
            self._fitted,
            read_rows(self._fitted, exog, transform, offset, scale, absorb),
            which,
            q,
            y,
        )

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        scale: Any = None,
        absorb: Any = None,
        method: str = "model",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Predict with intervals for new observations.

        Parameters
        ----------
        exog, transform, offset, scale, absorb
            As for `predict`.
        method : {"model", "conformal"}, default "model"
            "model" takes the selected model as true, and warns if that is likely to make the
            intervals too short. "conformal" repeats the whole fit in each of the fit's ``folds``,
            and calibrates on the held-out rows. It needs only that new rows are like the fitted
            ones. The folds are computed once for a fit, and serve every level.
        n_jobs, progress
            As for `test_each`. They apply to the folds.

        Returns
        -------
        Prediction

        References
        ----------
        Barber, Candès, Ramdas and Tibshirani (2021). Predictive inference with the jackknife+.

        Examples
        --------
        >>> import numpy as np, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=(1200, 100))
        >>> y = np.exp(x[:, 0] + rng.normal(size=1200))
        >>> results = nbcreg.NonparametricBoxCox(y[:200], x[:200]).fit()
        >>> low, high = results.get_prediction(x[200:], method="conformal").conf_int(alpha=0.1).T
        >>> bool(0.85 < np.mean((low <= y[200:]) & (y[200:] <= high)) < 0.95)
        True
        """
        workers = Workers(n_jobs, progress)
        return predict_with_intervals(
            self._with_rows("get_prediction()"),
            exog,
            transform,
            offset,
            scale,
            absorb,
            method,
            workers,
        )

    def discover(self, alpha: float = 0.05) -> Discoveries:
        """Find which columns matter, as groups of columns that the data cannot tell apart.

        Among many correlated columns, a test of one given all others has little power. This
        searches for a small model instead. For each of its columns it reports the others that would
        fit almost as well, so a group says "at least one of these matters".

        A factor or a spline is one candidate, and ``unpenalized`` columns are always controlled
        for. The search follows the fit's weights, clusters and absorbed effects. A column whose
        effect is not linear gets a curve, so that no other column stands in for that.

        Parameters
        ----------
        alpha : float, default 0.05
            The level at which each discovery is significant, after Bonferroni's correction for all
            candidates. The share of false groups is measured, not proved, to stay near it.

        Returns
        -------
        Discoveries

        Examples
        --------
        >>> import numpy as np, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=(150, 400))
        >>> x[:, 1] = x[:, 0] + 0.05 * rng.normal(size=150)  # A near copy of the first column.
        >>> y = np.exp(x[:, 0] - x[:, 9] + rng.normal(size=150))
        >>> found = nbcreg.NonparametricBoxCox(y, x).fit().discover()
        >>> sorted(map(sorted, found.groups))
        [['x1', 'x2'], ['x10']]
        """
        return discover(self._with_rows("discover()"), alpha)

    def get_margeff(
        self,
        variables: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        dummy: bool = False,
        at: str = "overall",
        atexog: Any = None,
        by: Any = None,
        method: str = "dydx",
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **others: Any,
    ) -> MarginalEffects:
        """Average each variable's effect over the fitted rows, through every term it enters.

        The effects are the model's, and right only if it is. A warning says when the residuals
        contradict them; `treatment_effect` does not rely on the model.

        If you name variables that the selection dropped, or whose confounders it dropped, the
        effects come from the fit that `linear_hypothesis` uses.

        A number's effect is a derivative. A factor's is the change from its reference level, and
        that of a number which enters through a step is the change when it rises by 1.

        Parameters
        ----------
        variables : list of str, optional
            Columns of the data; by default all that have a column in the model.
        which : {"mean", "median", "quantile", "cdf", "linear"}, default "mean"
            What is affected, as for `predict`.
        q, y : float or list of float, optional
            The probability for "quantile", and the value for "cdf". A list gives an effect at each.
        dummy : bool, default False
            Whether a 0/1 number gets the change from 0 to 1, and not a derivative.
        at : {"overall", "mean", "median", "zero"}, default "overall"
            Where the numeric variables are held. Factors keep their rows' levels.
        atexog : dict, optional
            Values at which to hold some variables, by name or by the position of their column.
            Lists give an effect at each combination of their values.
        by : str, list of str or array_like, optional
            One or more columns' names, or a label for each row. Effects are averaged in each group.
        method : {"dydx", "eydx", "dyex", "eyex"}, default "dydx"
            An "e" takes the logarithm of what is affected, or of the variable, so "eyex" is an
            elasticity. A factor, or a change from 0 to 1, has no logarithm and keeps its change.
        replications : int, optional
            Resamples of a Bayesian bootstrap, by cluster if there are clusters; each estimates the
            selected slopes and g again. By default the variances come from influence functions, and
            follow the fit's covariance. At most 100,000.
        seed : int, default 0
            For the bootstrap.
        n_jobs, progress
            As for `test_each`.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> low, high = results.get_margeff("d", dummy=True).conf_int()[0]
        >>> bool(low < 0.83 < high)  # The true change in the mean.
        True
        """
        refuse_others(others, "get_margeff")
        return average_effects(
            self._with_rows("get_margeff()"),
            variables,
            which,
            q=q,
            y=y,
            dummy=dummy,
            at=at,
            atexog=atexog,
            by=by,
            method=method,
            replications=replications,
            seed=seed,
            workers=Workers(n_jobs, progress),
        )

    def treatment_effect(
        self,
        variable: Any,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        on: str = "all",
        by: Any = None,
        relative: bool = False,
        instrument: Any = None,
        trim: float | None = None,
        design: str = "auto",
    ) -> TreatmentEffect:
        """Estimate a treatment's effect in the response's units, whether or not the model holds.

        The design says what identifies the effect. The result's ``design`` names the one that was
        used, and its ``estimand`` says whose effect it is. The summary prints both.

        - If rows with like controls occur in every arm (overlap), the estimate is doubly robust:
          it is right if either its model of the response or its propensity score is.
        - If the controls determine the treatment, as in a difference in differences, the estimate
          is that of an additive model, by least squares.
        - If nothing identifies the effect, the call is refused. So is a regression discontinuity,
          unless you pass ``design="additive"``.

        It makes its own fits, so it serves a variable that the selection dropped. Under overlap
        the controls get splines and interactions, except with ``penalty=None``. Standard errors
        are robust, and follow the fit's clusters, weights and HAC.

        Parameters
        ----------
        variable : str
            A variable of the formula, or a column's name. Of a 0/1 variable or a factor, each
            level is set against the reference. A number gets its average derivative.
        which : {"mean", "median", "quantile", "cdf"}, default "mean"
            What is affected. A quantile is the whole population's, and "cdf" is P(Y ≤ y).
        q, y : float or list of float, optional
            The probability for "quantile", and the value for "cdf".
        on : {"all", "treated"}, default "all"
            The rows over which the effect is averaged: all (the ATE), or the treated (the ATT).
        by : str, list of str or array_like, optional
            One or more columns' names, or a label for each row. Each group gets its own effect.
        relative : bool, default False
            Whether to give the effect as a share of the untreated value: 0.1 is 10% more.
        instrument : str or array_like, optional
            A column's name, or values. The effect is then that on the compliers (the LATE), with
            an Anderson-Rubin interval.
        trim : float, optional
            Leave out the rows whose propensity score is below `trim` or above 1 − `trim`. The
            effect is then that on the remaining rows. 0.1 is the usual choice.
        design : {"auto", "overlap", "additive"}, default "auto"
            What identifies the effect. "overlap" compares rows with like controls, and gives the
            plain average of their effects. "additive" is least squares on the formula, which gives
            a weighted average, or the jump at a cutoff. "auto" is "overlap" unless crossed
            controls determine the treatment or are absorbed. A declared design is used, or refused
            with the reason.

        Returns
        -------
        TreatmentEffect

        References
        ----------
        Wooldridge (2010). Econometric Analysis of Cross Section and Panel Data, section 21.3.4.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "noise"])
        >>> data["d"] = rng.integers(2, size=1000)
        >>> data["y"] = np.exp((data.d + data.x + rng.normal(size=1000)) / 2)
        >>> results = nbcreg.nbc("y ~ d + x + noise", data).fit()
        >>> low, high = results.treatment_effect("d").conf_int().loc["d"]
        >>> bool(low < 0.83 < high)  # The true ATE.
        True
        >>> results.treatment_effect("d", "quantile", q=[0.25, 0.75]).params.index.tolist()
        ['d, q=0.25', 'd, q=0.75']
        """
        if isinstance(self._fitted, PartitionedFit):
            others = {"q": q, "y": y, "by": by, "instrument": instrument, "trim": trim}
            return average_effect(
                self._fitted, variable, which, on, design, relative=relative or None, **others
            )
        return treatment_effects(
            self._fitted,
            variable,
            which,
            q=q,
            y=y,
            on=on,
            by=by,
            relative=relative,
            instrument=instrument,
            trim=trim,
            design=design,
        )

    def event_study(
        self,
        variable: Any,
        time: Any,
        *,
        unit: str | None = None,
        relative: bool = False,
        leads: int | None = None,
        trends: str = "model",
    ) -> EventStudy:
        """Estimate a treatment's effect in each period since adoption.

        It is for ``y ~ treated + ... | unit + year``, and right under staggered adoption and
        effects that differ by cohort and time. Standard errors are clustered by unit, unless the
        fit names other clusters.

        Parameters
        ----------
        variable : str
            A variable that is 0 before a unit adopts, and 1 from then on.
        time : str or array_like
            Numbers, dates or ordered categories. Each distinct value is one period.
        unit : str, optional
            An absorbed factor; by default the finest in which the treatment stays on.
        relative : bool, default False
            Whether to give effects as shares of the untreated mean.
        leads : int, optional
            The number of placebo periods before adoption; by default up to 5.
        trends : {"model", "ranks"}, default "model"
            What would have held without the treatment. With "model", trends are parallel in the
            fitted g(y), and effects are in the response's units. With "ranks", the adopters keep
            their rank among the units not yet treated, whatever the scale, and effects are in
            percentile points. Ranks are the safer test when adopters differ in level.

        Returns
        -------
        EventStudy

        References
        ----------
        Borusyak, Jaravel and Spiess (2024). Revisiting event-study designs: robust and efficient
        estimation.

        Athey and Imbens (2006). Identification and inference in nonlinear difference-in-differences
        models.

        Examples
        --------
        >>> import numpy as np, pandas as pd, nbcreg
        >>> unit, year = np.divmod(np.arange(2000), 5)
        >>> data = pd.DataFrame({"unit": unit, "year": year, "d": unit % 2 * (year >= 3)})
        >>> data["y"] = data.d * (year - 2) + np.random.default_rng(0).normal(size=2000)
        >>> results = nbcreg.nbc("y ~ d | unit + year", data).fit()
        >>> results.event_study("d", time="year").params.loc[0:].round(0).tolist()
        [1.0, 2.0]
        >>> results.event_study("d", time="year", trends="ranks").params.loc[0:].round(-1).tolist()
        [30.0, 40.0]
        """
        return study_event(
            self._with_rows("event_study()"), variable, time, unit, relative, leads, trends
        )

    def test_constant_slopes(self, names: Any = None, degree: int = 1) -> SlopeConstancyTest:
        """Test the model's assumption that the slopes are the same at every threshold.

        It is a score test, on the selected columns, against slopes that follow a polynomial in
        the threshold's normal score; under the full likelihood, against an error scale that
        follows the columns. It uses the fit's covariance type. If it rejects, see `scale=`.

        Parameters
        ----------
        names : list of str or int, optional
            The columns whose slopes may vary; by default all in the model.
        degree : int, default 1
            The polynomial's degree. One less than the number of thresholds allows any pattern.

        Returns
        -------
        SlopeConstancyTest
        """
        return slope_constancy(self._fitted, names, degree)

    def compare_links(self) -> pd.DataFrame:
        """Fit the selected columns under each link, by the full likelihood.

        Returns
        -------
        DataFrame
            ``llf``, ``aic``, ``bic``, ``delta_aic`` and ``converged`` by link, the best first.
        """
        return link_table(self._with_rows("compare_links()"))

    def plot_transformation(self, ax: Any = None) -> Any:
        """Plot the estimated g with the nearest Box-Cox power.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_transformation(self._fitted, ax)

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the standardized slopes and the criterion against λ, and mark the chosen λ.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_path(self._fitted, ax)

    def plot_coefficients(
        self, names: Any = None, alpha: float = 0.05, standardized: bool = False, ax: Any = None
    ) -> Any:
        """Plot slopes with their intervals, given the selection.

        Parameters
        ----------
        names : list of str or int, optional
            Columns in the model; by default the 30 with the largest standardized slopes.
        alpha : float, default 0.05
            One minus the coverage.
        standardized : bool, default False
            Whether to show the slopes per standard deviation of their columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_coefficients(self._fitted, names, alpha, standardized, ax)

    def plot_control(self, name: str, ax: Any = None) -> Any:
        """Plot a variable's fitted shape: the mean index as all rows take each of its values.

        Parameters
        ----------
        name : str
            A numeric variable. The ticks mark its quantiles, from 1% to 99%.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_control(self._with_rows("plot_control()"), name, ax)

    def plot_qq(self, ax: Any = None) -> Any:
        """Plot the residuals against the quantiles of the error's distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_residuals(self._with_rows("plot_qq()"), ax)

    def plot_slopes(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the slopes of a separate binary fit at each threshold, beside the common ones.

        Parameters
        ----------
        names : list of str or int, optional
            Columns in the model; by default the 4 with the largest standardized slopes.
        alpha : float, default 0.05
            One minus the bands' pointwise coverage. A separated threshold leaves a gap.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot.plot_slopes(self._with_rows("plot_slopes()"), names, alpha, ax)
