"""Whether the residuals hold an effect that the model's own marginal effect lacks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.tolerances import TINY
from ..._support.typing import Array
from ..._support.warnings import InferenceWarning, NbcregWarning
from ...covariance.null_distributions import two_sided
from ...estimation.fit import guarded_inverse
from ..estimands import Functional, Mean
from .averages import FittedRows, Margin

# The residuals contradict an effect if their correction is significant at this familywise level,
# and at least this share of it. benchmarks/margins.py counts the warnings where the model is true.
_LEVEL = 0.025
_MATERIAL_SHARE = 0.1
_MOST_SHOWN = 4
# Two scales give different answers if these are this many standard errors apart.
_APART = 2


class _Suspect(NamedTuple):
    label: str
    effect: float
    correction: float
    standard_error: float


class ResidualCheck:
    """Regress the residuals on the fit's columns, and make the same change in that regression.

    If the model is right, the residuals h(y) − Ê[h(y) | x] are unrelated to the columns. Their
    regression then adds nothing to any effect. What it does add is the effect's *correction*.
    """

    def __init__(self, rows: FittedRows, response: Array) -> None:
        self._rows = rows
        self._response = response
        self._design = rows.problem.design
        self._regressions: dict[Functional, tuple[Array, Array] | None] = {}
        self._n_examined = 0
        self._suspects: list[_Suspect] = []
        self._other_scales: list[str] = []

    def examine(self, label: str, margin: Margin) -> None:
        """Compute a margin's correction, and remember it if it may be significant."""
        if not margin.change.matters or not self._rows.g.cells.are_exact:
            return
        self._n_examined += 1
        correction, standard_error = self.correction(margin)
        if two_sided(np.array(correction / standard_error), np.inf) < _LEVEL:
            effect = self._rows.average(margin)
            self._suspects.append(_Suspect(label, effect, correction, standard_error))

    def compare_scales(self, label: str, margin: Margin) -> None:
        """Compare a 0/1 variable's effect on the mean with least squares', under crossed effects.

        In a difference in differences both models fit the means, so the residuals show nothing.
        """
        absorption = self._design.absorption
        is_difference = absorption is not None and not absorption.is_one_way
        can_compare = self._rows.g.cells.are_exact and isinstance(margin.functional, Mean)
        if not (is_difference and can_compare and margin.change.matters):
            return
        linear, standard_error = self._effect_in(
            self._regress(self._response.astype(float)), margin
        )
        effect = self._rows.average(margin)
        if abs(effect - linear) > _APART * standard_error:
            self._other_scales.append(
                f"{label!r} is {effect:.4g}, and {linear:.4g} by least squares"
            )

    def warnings(self) -> list[NbcregWarning]:
        """Warn of the effects that the residuals contradict, or else that depend on the scale."""
        contradictions = self._contradictions()
        if contradictions or not self._other_scales:
            return contradictions
        return [
            InferenceWarning(
                f"These effects depend on the response's scale: {'; '.join(self._other_scales)}. "
                "The model takes the absorbed effects to add up in the fitted g(y). "
                "treatment_effect() takes them to add up in the response itself."
            )
        ]

    def _contradictions(self) -> list[NbcregWarning]:
        """Warn of the examined effects whose correction is both significant and large."""
        df = (self._rows.problem.covariance.n_clusters or np.inf) - 1
        contradicted = [
            f"{label!r} is {effect:.4g} by the model and {effect + correction:.4g} once corrected"
            for label, effect, correction, standard_error in self._suspects
            if two_sided(np.array(correction / standard_error), df) < _LEVEL / self._n_examined
            and abs(correction) > _MATERIAL_SHARE * abs(effect)
        ]
        if not contradicted:
            return []
        shown = "; ".join(contradicted[:_MOST_SHOWN])
        if len(contradicted) > _MOST_SHOWN:
            shown += f"; and {len(contradicted) - _MOST_SHOWN} more"
        return [
            InferenceWarning(
                f"The residuals contradict the model's average effects: {shown}. Use "
                "treatment_effect(), which holds when the model does not."
            )
        ]

    def correction(self, margin: Margin) -> tuple[float, float]:
        """Return the correction m'b and its standard error, or 0 and inf if there is no residual.

        Here b are the slopes of the residuals, and m is the mean change in the columns.
        """
        if margin.functional not in self._regressions:
            self._regressions[margin.functional] = self._regress_residuals(margin.functional)
        regression = self._regressions[margin.functional]
        if regression is None:
            return 0.0, np.inf
        return self._effect_in(regression, margin)

    def _effect_in(self, regression: tuple[Array, Array], margin: Margin) -> tuple[float, float]:
        """Return a margin's change in a linear regression, with its standard error."""
        slopes, weighted_residuals = regression
        fit = self._rows.fit
        problem = self._rows.problem
        change = margin.change

        mean_change = np.zeros(len(fit.parameters) + 1)
        mean_change[change.positions] = change.weighted_sum(problem.weights, change.step)
        if change.start is not None:
            mean_change[change.positions] -= change.weighted_sum(problem.weights, change.start)
        mean_change = mean_change[: len(fit.columns)] * self._rows.fitted_share

        loadings = self._design.standard.combine(fit.columns, self._inverse_gram @ mean_change)
        influence = loadings * weighted_residuals
        variance = problem.covariance.variance_of(influence[None]).item() / problem.nobs
        variance /= problem.residual_share(len(fit.columns))
        return float(mean_change @ slopes), float(np.sqrt(max(variance, TINY)))

    @cached_property
    def _inverse_gram(self) -> Array:
        return guarded_inverse(self._design.correlations(self._rows.fit.columns))

    def _regress_residuals(self, functional: Functional) -> tuple[Array, Array] | None:
        """Regress an estimand's residuals on the columns. A quantile has none, so gives None."""
        observed = functional.observed(self._response)
        if observed is None:
            return None
        rows = self._rows
        return self._regress(observed - functional.value(rows.g, rows.index, rows.scale))

    def _regress(self, residuals: Array) -> tuple[Array, Array]:
        """Return the slopes of an (n,) array, which is overwritten, and its weighted residuals."""
        design = self._design
        columns = self._rows.fit.columns
        slopes = self._inverse_gram @ design.standard.products(columns, design.weights * residuals)
        residuals -= design.standard.combine(columns, slopes) + design.weights @ residuals
        if (absorption := design.absorption) is not None:
            residuals -= absorption.by_row(absorption.effects_of(residuals, design.weights))
        return slopes, design.weights * residuals
