"""Average effects of variables: which changes to make, and the table that results."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._support.checks import check_count, listing
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..effects.influence import Influence, has_influence
from ..effects.marginal import EffectsTask, bootstrap
from ..report import notes
from ..report.tables import Displayed, Grid, Report, coefficient_frame, confidence_limits
from .changes import variable_changes
from .fitted import Fitted
from .predict import read_target


class MarginalEffects(Displayed):
    """Average effects with standard errors, from ``get_margeff``.

    Attributes
    ----------
    margeff : Series
        The effects, by variable or level.
    margeff_se : Series
        Their standard errors; NaN where no column of the variable is in the model.
    """

    def __init__(
        self, effects: pd.Series, errors: pd.Series, settings: dict[str, object], notes: list[str]
    ) -> None:
        self.margeff, self.margeff_se = effects, errors
        self._settings, self._notes = settings, notes

    @property
    def tvalues(self) -> pd.Series:
        """``margeff / margeff_se``."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values, given the selection."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return normal intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each effect.
        """
        return confidence_limits(self.margeff.to_numpy(), self.margeff_se.to_numpy(), alpha)

    def _frame(self, alpha: float) -> pd.DataFrame:
        effects, errors = self.margeff.to_numpy(), self.margeff_se.to_numpy()
        return coefficient_frame(effects, errors, self.margeff.index, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a frame, under the column names that statsmodels uses.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
        """
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self._frame(alpha).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarize the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = Grid.of_frame(self._frame(alpha).rename(columns={"coef": "dy/dx"}), ["P>|z|"])
        return Report(
            "Average Marginal Effects", [Grid.of_settings(self._settings), table], self._notes
        )


def average_effects(
    fitted: Fitted,
    variables: Any,
    which: str,
    *,
    q: float | None,
    y: Any,
    dummy: bool,
    where: tuple[str, Any],
    replications: int | None,
    seed: int,
    workers: Workers,
) -> MarginalEffects:
    at = read_target(which, q, y, fitted.dataset.response)
    if at.ndim or np.isnan(at):
        raise ValueError("q and y must be single numbers here. Call get_margeff for each.")
    if replications is not None:
        check_count("replications", replications, least=2)
    check_count("seed", seed, least=0)
    fitted.require_convergence("get_margeff")
    (changes, origin), problem = variable_changes(fitted, variables, dummy, *where), fitted.problem
    task = EffectsTask(
        problem, fitted.fit, fitted.dataset.cells, list(changes.values()), which, at, seed, origin
    )
    effects = pd.Series(task.averages(problem, fitted.fit), list(changes), dtype=float)
    if effects.isna().any():
        raise ValueError(
            f"The effect on the {which} is not available. {notes.unidentified(task.cells)}"
        )
    failed = 0
    if replications is None and has_influence(task):
        errors = pd.Series(Influence(task).errors(task.changes), effects.index)
        method: dict[str, object] = {"Standard errors": "influence functions"}
    else:
        replications = replications or 200
        draws = pd.DataFrame(bootstrap(task, replications, workers), columns=effects.index)
        errors, failed = draws.std().where(draws.abs().max() > 0), draws.isna().any(axis=1).sum()
        resampled = "rows" if problem.covariance.n_clusters is None else "clusters"
        method = {"Resamples": replications, "Resampled": resampled}
    text = ["Standard errors allow for the estimate of g, and take the selection as given."]
    if dropped := errors.index[errors.isna()].tolist():
        text.append(
            f"{listing(dropped)} change nothing in the selected model, so their effects are 0 "
            "with no standard error. Keep their columns with unpenalized=."
        )
    if failed:
        text.append(
            f"{failed} of {replications} resamples did not converge or gave no effect, and were "
            "left out."
        )
    for remark in text[1:] if variables is not None or failed else []:
        warn(InferenceWarning(remark))
    target = {"quantile": f"quantile {q}", "cdf": f"P(Y <= {y})"}.get(which, which)
    settings = {
        "Dep. Variable": fitted.dataset.response.name,
        "Effect on": target,
        "At": where[0],
        **method,
    }
    return MarginalEffects(effects, errors, settings, text)
