"""The result of `treatment_effect`."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._support.dask_data import refusal
from ..._support.warnings import InferenceWarning, warn
from ...covariance.estimates import Estimates
from ...storage.migrations import Document
from ...storage.outdated import Correction
from ...storage.registry import describe_frame, restore_frame
from ..descriptions import About, Key
from ..effect_table import UNBOUNDED, EffectTable
from ..inverted_tests import Interval, InvertedTest
from .balance import plot_balance, plot_propensity
from .overlap import with_earlier_names
from .row_influence import RowInfluence
from .sensitivity import BiasScales, Sensitivity

_FRAMES = ("overlap", "first_stage", "least_squares", "propensity", "assignment", "balance")


@dataclass(eq=False)
class Details:
    """What a treatment effect holds besides its table. A part that does not apply is None.

    `assignment` has each fitted row's arm, its weight in the sample, and its weight in the
    estimate. `refit` estimates the effects again without some covariates. It needs the data, so it
    is not stored.
    """

    design: str | None = None
    estimand: str | None = None
    overlap: pd.DataFrame | None = None
    first_stage: pd.DataFrame | None = None
    least_squares: pd.DataFrame | None = None
    propensity: pd.DataFrame | None = None
    assignment: pd.DataFrame | None = None
    balance: pd.DataFrame | None = None
    influence: RowInfluence | None = None
    bias_scales: BiasScales | None = None
    refit: Callable[[list[str]], BiasScales] | None = None


class TreatmentEffect(EffectTable, kind="treatment effect"):
    """Treatment effects in the response's units, from ``treatment_effect`` or ``nbcreg.joint``.

    Attributes
    ----------
    design : {"overlap", "additive"} or None
        The design that was used. It is None for joint effects whose designs differ, and for an
        effect that a release before 0.4.0 pickled.
    estimand : str or None
        A sentence that says what is estimated, and whose effect it is. It is None for an effect
        that a release before 0.5.0 saved.
    overlap : DataFrame or None
        For each arm: its rows, their effective number once weighted, the range of the propensity
        score, and the share of weights that are capped. It is None without propensity scores.
    first_stage : DataFrame or None
        With an instrument, its effect on the treatment, as `tidy` would show it.
    least_squares : DataFrame or None
        What least squares gives with the same controls, as `tidy` would show it. With an
        instrument it is two-stage least squares, and beside quantiles it is for the mean.
    """

    _title = "Treatment Effects"

    def __init__(
        self,
        estimates: Estimates,
        keys: list[Key],
        about: About,
        inverted_tests: dict[int, InvertedTest] | None = None,
        bounds: Interval = UNBOUNDED,
        details: Details | None = None,
    ) -> None:
        super().__init__(estimates, keys, about, inverted_tests, bounds)
        self._attach(details or Details())

    def _attach(self, details: Details) -> None:
        """Keep the diagnostics of a new or loaded effect, and expose some as public attributes.

        They are the design ("overlap" or "additive"), a sentence that states the estimand, and
        three tables: of each arm's propensity weights, of an instrument's effect on the treatment,
        and of the least-squares estimate for comparison. One that does not apply is None.
        """
        self._details = details
        self.design = details.design
        self.estimand = details.estimand
        self.overlap = details.overlap
        self.first_stage = details.first_stage
        self.least_squares = details.least_squares

    def _require_rows(self, option: str) -> None:
        """Raise ValueError for an effect on Dask data, which has an overlap but no row's score."""
        if self.estimand and self.overlap is not None and self._details.propensity is None:
            raise refusal(option)

    def _to_document(self) -> Document:
        """Return the dict from which this effect is saved: its table, and then its diagnostics.

        Those are the design's name, the sentence that states the estimand, and the data frames
        named in `_FRAMES`, such as overlap and balance. The rows' influence functions and the
        scales of omitted-variable bias are saved too, so that `joint` and `sensitivity` work on a
        loaded effect. A part that does not apply is saved as None.
        """
        details = self._details
        return (
            super()._to_document()
            | {"design": details.design, "estimand": details.estimand}
            | {name: describe_frame(getattr(details, name)) for name in _FRAMES}
            | {"influence": details.influence and details.influence.to_document()}
            | {"bias_scales": details.bias_scales and vars(details.bias_scales)}
        )

    def _restore_details(self, document: Document) -> None:
        """Restore a loaded effect's diagnostics from `document`, the dict in which it was saved.

        They are the data frames named in `_FRAMES`, such as overlap and balance, the design's name,
        and the sentence that states the estimand. The rows' influence functions serve `joint`, and
        the scales of omitted-variable bias serve `sensitivity`. A pickle of release 0.3.0 lacks
        most of these, and a missing one stays None.
        """
        details = Details(**{name: restore_frame(document.get(name)) for name in _FRAMES})
        details.design, details.estimand = document["design"], document["estimand"]
        # An older overlap table has other column names. It keeps them, and gets today's too.
        if details.overlap is not None and "min. propensity" not in details.overlap:
            details.overlap = with_earlier_names(details.overlap)
        if influence := document.get("influence"):
            details.influence = RowInfluence.from_document(influence)
        if scales := document.get("bias_scales"):
            details.bias_scales = BiasScales(**scales)
        self._attach(details)

    def _corrections(self) -> list[Correction]:
        """List the known errors of past releases that affect this effect, for a warning on loading.

        A `Correction` has the release that fixed an error, and the words for what was wrong.
        Release 0.5.0 corrected two kinds of design. An older effect is recognized as one of them by
        the wording of its summary's notes, so that effects that were right load without a warning.
        """
        if self.estimand is not None:  # Releases before 0.5.0 saved none.
            return []
        notes = " ".join(self._about.notes)
        if "rows are compared within the levels of" in notes:
            subject = "the effect within blocks, which was a variance-weighted average"
        elif "as in a difference in differences" in notes and "left out of the fit" in notes:
            subject = "a difference in differences that left out the units that never change"
        else:
            return []
        return [Correction("0.5.0", subject)]

    @property
    def _influence(self) -> RowInfluence | None:
        """What `joint` needs of a table of effects."""
        self._require_rows("joint()")
        return self._details.influence

    @property
    def propensity(self) -> pd.Series | pd.DataFrame | None:
        """Each fitted row's propensity score, including the rows that ``trim`` left out.

        With more than two arms it is a frame with a column for each. With an instrument it is the
        instrument's score. It is NaN in levels that lack an arm, and None for a dose or under an
        additive model.
        """
        scores = self._details.propensity
        if scores is None:
            return None
        return scores.iloc[:, 1].rename("propensity") if scores.shape[1] == 2 else scores.copy()

    @property
    def weights(self) -> pd.Series | pd.DataFrame | None:
        """The inverse-propensity weights behind `balance`, which sum to 1 in each arm.

        They include any weights of the fit, and are 0 in rows that were left out. With more than
        two arms it is a frame with a column for each comparison. It is None without propensity
        scores.
        """
        if self._details.assignment is None:
            return None
        weights = self._details.assignment.drop(columns=["arm", "frequency"])
        return weights.iloc[:, 0].rename("weight") if weights.shape[1] == 1 else weights

    def plot_propensity(self, ax: Any = None) -> Any:
        """Plot the distribution of the propensity score in each arm, to show their overlap.

        With more than two arms, the score is the probability of not being in the reference arm.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        scores = self._details.propensity
        self._require_rows("plot_propensity()")
        if scores is None or self._details.assignment is None:
            raise ValueError(
                "plot_propensity() needs propensity scores. A number, an additive model, joint "
                "effects and an event study have none. See the summary for which case this is."
            )
        rows = self._details.assignment.assign(score=1 - scores.iloc[:, 0].to_numpy())
        return plot_propensity(rows.dropna(), ax)

    def balance(self) -> pd.DataFrame:
        """Return each covariate's standardized difference between the arms.

        The difference in means is divided by √((s₁² + s₀²) / 2), from the arms' variances before
        weighting. Below 0.1 it is usually taken as negligible. With several arms, the largest
        difference from the reference is shown.

        Returns
        -------
        DataFrame
            ``before`` is for all fitted rows. ``after`` is under the inverse-propensity weights,
            after any trimming. Under an additive model it uses the weights of least squares.
        """
        self._require_rows("balance()")
        if self._details.balance is None:
            raise ValueError(
                "balance() compares the arms of one treatment_effect() call. It is not available "
                "for a number, for joint effects, for an event study, or for an effect that an "
                "earlier release pickled. For a number, cut it into a few levels."
            )
        return self._details.balance.copy()

    def plot_balance(self, ax: Any = None) -> Any:
        """Plot the standardized differences of `balance`, for at most the 40 largest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_balance(self.balance(), ax)

    def sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, benchmark: Any = None, *, rho: float = 1.0
    ) -> Sensitivity:
        """Bound the effects under a hidden confounder of a given strength.

        An estimate θ = Σ wᵢyᵢ is biased by at most
        ``|rho|`` · √(cf_y · cf_d / (1 − cf_d)) · √(σ²ν²), where σ² is the outcome's residual
        variance and ν² is the mean square of n·wᵢ. The bounds are θ plus and minus that. The result
        also has their confidence limits, and the robustness value: the share cf_y = cf_d at which a
        bound reaches 0.

        Parameters
        ----------
        cf_y : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float, default 0.03
            Its share of the variance of the weights that the estimate gives to the outcomes. For a
            dose, that is the share of the dose's residual variance that it explains.
        benchmark : str or list of str, optional
            Observed covariates, whose joint strength is estimated for comparison.
        rho : float, default 1
            The correlation between the confounder's two roles. 1 is the worst case.

        Returns
        -------
        Sensitivity

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted
        variable bias in causal machine learning.
        """
        for name, share in (("cf_y", cf_y), ("cf_d", cf_d)):
            if not isinstance(share, numbers.Real) or not 0 <= share < 1:
                raise ValueError(f"{name} must be a share from 0 to below 1, not {share!r}.")
        if not isinstance(rho, numbers.Real) or not -1 <= rho <= 1:
            raise ValueError(f"rho must be a correlation from -1 to 1, not {rho!r}.")
        self._require_rows("sensitivity()")
        # Each effect's θ, σ² and ν², which were kept when it was estimated.
        scales = self._details.bias_scales
        if scales is None:
            raise ValueError(
                "sensitivity() bounds an effect on a mean or a probability, from one "
                "treatment_effect() call of this release. It cannot go together with quantiles, "
                "relative=True, instrument=, joint() or event_study(). Use which='mean' or 'cdf'."
            )
        if scales.is_outdated:
            warn(
                InferenceWarning(
                    "This effect was saved by nbcreg 0.4.0. Its bounds are right, but release "
                    "0.5.0 corrected their sampling error. Estimate it again for conf_int()."
                )
            )
        names = [] if benchmark is None else benchmark
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if not all(isinstance(name, str) for name in names):
            raise TypeError(
                f"benchmark must be a covariate's name or a list of names, not {benchmark!r}."
            )
        # A benchmark compares the estimates with those that leave the named covariates out.
        strengths = None
        if names:
            if self._details.refit is None:
                raise ValueError(
                    "benchmark= estimates the effect again, and a pickled or copied effect does "
                    "not hold the data. Save the fit, and call treatment_effect() on that."
                )
            strengths = scales.benchmark(self._details.refit(names), self._labels)
        confounder = float(cf_y), float(cf_d), float(rho)
        return Sensitivity(scales, self, confounder, strengths, names)
