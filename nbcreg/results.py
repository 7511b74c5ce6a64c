"""Results of the non-parametric Box-Cox model."""

from typing import Any

import numpy as np
import pandas as pd

from ._checks import check_count, listing
from ._diagnostics import SlopeConstancyTest
from ._margins import MarginalEffects, variable_changes
from ._parallel import Workers
from ._plotting import PlottingResults
from ._prediction import read_target
from ._typing import Array
from ._warnings import InferenceWarning, warn
from .estimation.problem import refit
from .inference.by_threshold import constancy_scores
from .inference.effects import EffectsTask, bootstrap
from .report import notes


class NonparametricBoxCoxResults(PlottingResults):
    """A fitted non-parametric Box-Cox model, from `NonparametricBoxCox.fit`.

    Slopes are in units of the error's standard deviation. Values by column or by row carry
    pandas labels if the data did.

    Attributes
    ----------
    model : NonparametricBoxCox
        The model that was fitted.
    """

    _title = "Non-parametric Box-Cox Regression Results"
    _scale_notes = (notes.SCALE,)

    @property
    def cutpoints(self) -> Any:
        """The estimates of g at the thresholds, on the scale of x'β."""
        values = self._user_cutpoints(self._fit)
        thresholds = pd.Index(self.model.thresholds, name="threshold")
        return pd.Series(values, thresholds) if self._dataset.labelled else values

    @property
    def threshold_weights(self) -> Array:
        """The thresholds' weights in this fit."""
        return self._problem.threshold_weights.copy()

    @property
    def scale(self) -> float:
        """The error variance, which the model fixes at 1."""
        return 1.0

    @property
    def llf(self) -> float:
        """The composite log-likelihood. Its differences are not χ²: use `linear_hypothesis`."""
        return -self.nobs * self._fit.loss

    def _model_settings(self) -> dict[str, object]:
        weights = "equal" if np.ptp(self.threshold_weights) < 1e-12 else "unequal"
        return {
            "Thresholds": len(self.model.thresholds),
            "Threshold weights": "optimal" if self.model._optimal else weights,
        }

    def _summary_notes(self) -> list[str]:
        text, response = super()._summary_notes(), self._dataset.response
        if len(self._ranks.values) > 2 and response.labels is None and self.converged:
            near = self.nearest_power()
            shifted = f" of {response.name} + {near.shift:g}" if near.shift else ""
            text.insert(
                1,
                f"The nearest Box-Cox power{shifted} is {near.power:.2f}. It is "
                f"{near.distance:.2f} error standard deviations from the estimated "
                f"transformation; the logarithm is {near.log_distance:.2f} away, and no "
                f"transformation {near.linear_distance:.2f}.",
            )
        if (share := self._problem.level_shares.max()) > 0.9:
            text.append(
                f"{share:.0%} of the responses are tied or lie between the same thresholds. The "
                "other rows carry most of the information."
            )
        return text

    def _require_convergence(self, action: str) -> None:
        if not self.converged:
            raise ValueError(
                f"The fit did not converge, so {action} is not available. See summary()."
            )

    def get_margeff(
        self,
        variables: Any = None,
        which: str = "mean",
        *,
        q: float | None = None,
        y: Any = None,
        dummy: bool = False,
        replications: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> MarginalEffects:
        """Average each variable's effect over the fitted rows, through every term it enters.

        A number's effect is a derivative. A factor's is the change from its reference level, and
        that of a number which enters through a step is the change when it rises by 1.

        Parameters
        ----------
        variables : list of str, optional
            Columns of the data; by default all that have a column in the model.
        which : {"mean", "median", "quantile", "cdf", "linear"}, default "mean"
            What is affected, as for `predict`.
        q, y : float, optional
            The probability for "quantile", and the value for "cdf".
        dummy : bool, default False
            Whether a 0/1 number gets the change from 0 to 1, and not a derivative.
        replications, seed : int, default 200 and 0
            For the Bayesian bootstrap, by cluster if there are clusters. Each resample estimates
            the slopes of the selected columns and g again.
        n_jobs, progress
            As for `test_each`.

        Returns
        -------
        MarginalEffects
        """
        at = read_target(which, q, y, self._dataset.response)
        if at.ndim or np.isnan(at):
            raise ValueError("q and y must be single numbers here. Call get_margeff for each.")
        check_count("replications", replications, least=2)
        check_count("seed", seed, least=0)
        self._require_convergence("get_margeff")
        changes, problem = variable_changes(self, variables, dummy), self._problem
        task = EffectsTask(
            problem, self._options, self._fit, self._ranks, list(changes.values()), which, at, seed
        )
        effects = pd.Series(task.averages(problem, self._fit), list(changes), dtype=float)
        draws = pd.DataFrame(
            bootstrap(task, replications, Workers(n_jobs, progress)), columns=effects.index
        )
        errors = draws.std().where(draws.abs().max() > 0)
        text = ["Standard errors allow for the estimate of g, and take the selection as given."]
        if dropped := errors.index[errors.isna()].tolist():
            text.append(
                f"{listing(dropped)} change nothing in the selected model, so their effects are 0 "
                "with no standard error. Keep their columns with unpenalized=."
            )
        if failed := int(draws.isna().any(axis=1).sum()):
            text.append(f"{failed} of {replications} resamples did not converge and were left out.")
        for remark in text[1:] if variables is not None or failed else []:
            warn(InferenceWarning(remark))
        target = {"quantile": f"quantile {q}", "cdf": f"P(Y <= {y})"}.get(which, which)
        settings = {
            "Dep. Variable": self._dataset.response.name,
            "Effect on": target,
            "Resamples": replications,
            "Resampled": "rows" if self._options.groups is None else "clusters",
        }
        return MarginalEffects(effects, errors, settings, text)

    def test_constant_slopes(self, names: Any = None, degree: int = 1) -> SlopeConstancyTest:
        """Test the model's assumption that the slopes are the same at every threshold.

        It is a score test, on the selected columns, against slopes that follow a polynomial in
        the threshold's normal score. It uses the fit's covariance type.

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
        check_count("degree", degree)
        self._require_convergence("test_constant_slopes")
        fit, count = self._fit, len(self.model.thresholds)
        if degree >= count or not len(fit.columns):
            raise ValueError(
                f"The test needs a column in the model and more thresholds than degree={degree}; "
                f"there are {len(fit.columns)} and {count}."
            )
        columns = self._strongest(names, len(fit.columns))
        columns = columns[~np.isin(columns, fit.columns[self._sandwich.unbounded])]
        groups = self._options.groups
        if not len(columns) or (groups is not None and groups.max() < degree * len(columns)):
            raise ValueError(
                "The test needs a column with a finite slope, and more clusters than its degrees "
                "of freedom. Choose a few columns with names=."
            )
        unpenalized = refit(self._problem, self._options, fit.columns, fit)
        score, covariance = constancy_scores(self._problem, self._options, unpenalized, degree)
        slots = [fit.columns.tolist().index(j) for j in columns]
        chosen = np.add.outer(len(fit.columns) * np.arange(degree), slots).ravel()
        names = self._dataset.names_of(columns)
        return SlopeConstancyTest(score[chosen], covariance[np.ix_(chosen, chosen)], names)
