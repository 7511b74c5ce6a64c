"""What a treatment effect's summary says: its assumptions, its rows, and its intervals."""

import math

import numpy as np

from ..._support.checks import listing
from ..._support.warnings import InferenceWarning, NbcregWarning
from ...covariance.estimates import Estimates
from ...covariance.few_rows import kish_rows
from ...covariance.small_samples import few_rows_sentences, small_sample_warnings
from ...fitting.fit_messages import too_many_signals
from ...fitting.fitted import Fitted
from ...selection.sparsity import has_too_many_signals
from ..constant_groups import constant_groups_sentences
from ..estimands import Functional, Mean, Probability
from ..inverted_tests import ArmComparison
from ..quantile_average import is_made_of_quantiles
from .comparisons import WEAK_DIVISOR, EffectRow
from .estimator import Estimator
from .identification_step import Identification
from .sample import Sample
from .strategy import Strategy

Note = str | NbcregWarning
# A variance that rests on fewer effective rows is warned of. The normal interval then covers about
# 90% or less, as it would for a t distribution with so few degrees of freedom.
_FEW_ROWS_IN_VARIANCE = 5
# Trimming is meant for the tails of the propensity score. Past this share of the treated, as with a
# rare treatment whose scores are all low, it cuts into their bulk.
_MANY_TRIMMED = 0.25


def settings(
    estimator: Estimator, functionals: list[Functional], which: str, over: str, relative: bool
) -> dict[str, object]:
    """Return the lines of the summary's heading. `over` names the rows that the effect is on."""
    units = "probability" if isinstance(functionals[0], Probability) else "the response's"
    return {
        "Effect on": functionals[0].label if len(functionals) == 1 else which,
        "Averaged over": over,
        "Units": "share of untreated" if relative else units,
        "Controls": estimator.controls.shape[1],
    }


def of_design(
    fitted: Fitted,
    sample: Sample,
    identification: Identification,
    strategy: Strategy,
    functional: Functional,
) -> list[Note]:
    """Return the summary's notes on which design identifies the effect, and what it assumes.

    The first note names one of five cases. An additive model serves a regression discontinuity, a
    difference in differences, or any other design with additive controls. Overlap serves a dose or
    arms. Further notes cover an instrument, the columns that were computed from the treatment, and
    the least-squares estimate that is shown for comparison. `sample.assigned` is the variable taken
    to be as good as random: the instrument if there is one, and otherwise the treatment.
    """
    name = sample.assigned.name
    given = "the controls and the absorbed effects" if fitted.dataset.absorbed else "the controls"
    method = "least squares" if sample.instrument is None else "two-stage least squares"
    estimate = f"The estimate is {method}'."
    # Absorbed levels with a constant outcome were dropped and not added back, so the estimate is
    # not that of least squares on all rows.
    if constant_groups_sentences(fitted.dataset) and len(sample.rows) == len(fitted.dataset.rows):
        estimate = f"The estimate rests on {method} in the fitted rows."
    if strategy.n_splines:
        estimate = f"The regression adds {strategy.n_splines} selected splines and products."
    notes: list[Note] = []
    if identification.running_variable is not None:
        notes.append(
            f"Identified by an additive model: {name!r} steps with "
            f"{identification.running_variable.name!r}, as in a regression discontinuity, so there "
            f"is no overlap. {estimate} It assumes that the formula has the right shape on each "
            "side. The package rdrobust does without that assumption."
        )
    elif identification.is_determined:
        notes.append(
            f"Identified by an additive model: {listing(identification.names)} together determine "
            f"{name!r}, as in a difference in differences, so there is no overlap. {estimate} It "
            "assumes that without the treatment their effects on the response would add up "
            "(parallel trends)."
        )
        is_binary = len(np.unique(sample.response)) == 2
        # A binary response's probability is its mean, so it needs no further assumption.
        if not isinstance(functional, Mean) and not is_binary:
            notes.append(
                InferenceWarning(
                    "This estimate assumes that the controls' effects add up in each probability "
                    "P(Y <= y), which fails if they shift the response. For the effect under a "
                    "shift, use get_margeff(which=..., dummy=True)."
                )
            )
    elif identification.is_additive:
        notes.append(
            f"Identified by an additive model. {estimate} It assumes that the effects of {given} "
            f"add up as the formula has them, and that given them {name!r} is as good as randomly "
            "assigned."
        )
    elif sample.assigned.arms is None:
        notes.append(
            f"Identified by overlap: {name!r} varies among rows with like controls. Assumed: given "
            f"{given}, it is as good as randomly assigned."
        )
    else:
        notes.append(
            "Identified by overlap: rows with like controls occur in every arm. Assumed: given "
            f"{given}, {name!r} is as good as randomly assigned. The estimate is doubly robust, so "
            "the model for the response need not be right."
        )
    if sample.instrument is not None:
        notes.append(
            f"The instrument {name!r} is assumed to act only through {sample.treatment.name!r}, "
            "and to move that one way. Intervals and p-values are Anderson and Rubin's, and hold "
            "for a weak instrument."
        )
    notes += [
        f"The columns {fitted.dataset.quote(part.computed)} are computed from {part.name!r}, so "
        "they change with it and are not held fixed."
        for part in (sample.treatment, sample.instrument)
        if part is not None and part.computed
    ]
    affected = ", for the mean" if is_made_of_quantiles(functional) else ""
    notes.append(f"{method.capitalize()} with the same controls is shown for comparison{affected}.")
    return notes


def of_relative_difference(sample: Sample) -> list[Note]:
    """Warn that a relative difference in differences has the baseline of all rows as divisor.

    Its numerator is the effect on the treated only. The remedy on='treated' is not open to a dose
    or an instrument, so they get no warning.
    """
    if sample.treatment.arms is None or sample.instrument is not None:
        return []
    return [
        InferenceWarning(
            "A difference in differences gives the effect on the treated, but relative=True has "
            "divided it by the untreated mean of all rows. For the share of what the treated would "
            "have had, pass on='treated'."
        )
    ]


def of_rows_used(
    fitted: Fitted,
    sample: Sample,
    identification: Identification,
    strategy: Strategy,
    on_treated: bool,
) -> list[Note]:
    """Return notes on which rows the effect is on, if those are not simply the fitted ones.

    Rows may be left out because their level of a factor lacks an arm, or because of their
    propensity scores. The fit may also have dropped absorbed levels whose outcome never varies.

    The (n,) mask `identification.comparable` flags the rows of `sample` whose levels hold every
    arm, and `identification.controls` are the factors that rule out the others.
    `strategy.comparable` is the sample of the flagged rows, and the estimator's is that after
    trimming.
    """
    notes: list[Note] = []
    assigned = sample.assigned
    if on_treated and assigned.levels is not None and len(assigned.levels) == 2:
        notes.append(f"The treated are the rows with {assigned.name} = {assigned.levels[1]}.")
    if identification.comparable is not None and not identification.comparable.all():
        assert assigned.arms is not None
        left_out = ~identification.comparable
        sentence = (
            f"{int(sample.counts @ left_out)} rows lie in levels of "
            f"{listing(identification.names)} that lack a level of {assigned.name!r}. They allow "
            "no comparison, and the effect is that on the other rows."
        )
        # Leaving out only untreated rows does not change the ATT, so that needs no warning.
        # Otherwise the remedy depends on whether those controls are absorbed factors, factors in
        # the formula, or single dummies, which may code further arms of the same treatment.
        if on_treated and not assigned.arms[left_out].any():
            notes.append(sentence)
        elif all(control.is_absorbed for control in identification.controls):
            notes.append(InferenceWarning(f"{sentence} To keep them, absorb a coarser factor."))
        elif all(len(control.columns) != 1 for control in identification.controls):
            notes.append(InferenceWarning(f"{sentence} To keep them, merge levels."))
        else:
            remedy = f"If these columns and {assigned.name!r} are arms, give them as one factor."
            notes.append(InferenceWarning(f"{sentence} {remedy}"))
    notes += _of_trimming(before=strategy.comparable, after=strategy.estimator.sample)
    # A longer sample has had the dropped levels added back, and needs no note on them.
    if len(sample.rows) == len(fitted.dataset.rows):
        notes += (sentences := constant_groups_sentences(fitted.dataset))
        if sentences and identification.is_additive:
            notes.append(
                InferenceWarning(
                    "The absorbed levels whose responses are all at one end could not be added to "
                    "this regression. They were chosen by their outcomes, so leaving them out can "
                    "bias the effect. Write the absorbed factors as C(...), before the bar."
                )
            )
        elif sentences and sample.instrument is not None:
            notes.append(
                "Their share of compliers is taken to be that of the other rows. To estimate it, "
                "write the absorbed factor as C(...)."
            )
    return notes


def _of_trimming(before: Sample, after: Sample) -> list[Note]:
    """Say how many rows trimming left out, and warn if they are many of the treated."""
    n_rows, n_kept = before.problem.nobs, after.problem.nobs
    if n_rows == n_kept:
        return []
    n_treated, n_treated_kept = (int(s.counts @ (s.assigned.values > 0)) for s in (before, after))
    treated = "treated" if before.instrument is None else "encouraged"
    sentence = (
        f"Trimming left out {n_rows - n_kept} of {n_rows} rows for their propensity scores, among "
        f"them {n_treated - n_treated_kept} of the {n_treated} {treated} rows. That changes the "
        f"estimand: the effect is now that on the remaining {n_kept} rows, which may differ from "
        "the others."
    )
    if n_treated_kept >= (1 - _MANY_TRIMMED) * n_treated:
        return [sentence]
    return [InferenceWarning(f"{sentence} To keep more of them, give a smaller trim, or none.")]


def of_first_stage(instrument: str, first_stage: Estimates) -> list[Note]:
    """Warn of a weak instrument: one whose least first-stage F = t² is below `WEAK_DIVISOR`."""
    weakest = float(np.nanmin(first_stage.statistics**2))
    if weakest >= WEAK_DIVISOR:
        return []
    return [
        InferenceWarning(
            f"{instrument!r} is a weak instrument: its first stage has F = {weakest:.1f}. The "
            "estimate and its standard error are unreliable. Report confidence_set() or "
            "conf_int(), which hold, and may be unbounded."
        )
    ]


def of_inference(
    estimator: Estimator,
    labels: list[str],
    rows: list[EffectRow],
    estimates: Estimates,
    functional: Functional,
) -> list[Note]:
    """Explain each interval that is not the usual one, and warn of those that may not hold.

    `labels`, `rows` and `estimates` have one entry for each effect in the table. The notes cover
    few rows or clusters, a selection among too many controls, unidentified effects, imprecise
    baselines of ratios, and outliers. They also explain the intervals that combine separate limits
    for each arm (`ArmComparison`), as those of rare events and of tied or extreme quantiles do.
    """
    by_label = dict(zip(labels, rows, strict=True))
    problem = estimator.sample.problem
    notes: list[Note] = [*small_sample_warnings(labels, estimates.degrees, problem)]
    notes += _of_selection(estimator)
    if unknown := [label for label, row in by_label.items() if math.isnan(row.estimate.value)]:
        notes.append(
            InferenceWarning(
                f"The effects {listing(unknown)} are not identified, and are NaN: in those groups "
                f"{estimator.sample.assigned.name!r} does not vary, given the controls. Merge them "
                "with other groups."
            )
        )
    if weak := [label for label, row in by_label.items() if row.has_weak_baseline]:
        notes.append(
            InferenceWarning(
                f"The untreated value of {listing(weak)} is poorly determined, so the ratio is "
                "too. Its interval allows for that, and may be unbounded. Prefer the effect "
                "without relative=."
            )
        )
    by_arms = {k: row.test for k, row in by_label.items() if isinstance(row.test, ArmComparison)}
    usual = [i for i, label in enumerate(labels) if label not in by_arms]
    notes += few_rows_sentences([labels[i] for i in usual], [estimates.degrees[i] for i in usual])
    if is_made_of_quantiles(functional):
        return notes + _of_quantile_limits(by_arms)
    if by_arms:
        notes.append(
            f"The events behind {listing(by_arms)} are few. So the interval and the p-value "
            "combine exact (Clopper-Pearson) limits for each arm, and are conservative. The t "
            "statistic is the one that matches the p-value."
        )
    return notes + _of_outliers(estimator, {labels[i]: rows[i] for i in usual})


def _of_selection(estimator: Estimator) -> list[Note]:
    """Warn if the rows are too few for a selection to find the confounders among the columns.

    Finding s of p columns takes a number of rows proportional to s log p (Wainwright, 2009), which
    `has_too_many_signals` checks for the controls that were found. It is checked only in a sample
    that `is_short_and_wide`: one with few rows, and over twice as many columns to select from.
    """
    n_rows = estimator.sample.problem.rows.effective_nobs
    n_found, n_columns = estimator.controls.shape[1], estimator.sample.covariates.matrix.shape[1]
    if not (
        estimator.sample.is_short_and_wide and has_too_many_signals(n_found, n_columns, n_rows)
    ):
        return []
    return [too_many_signals(n_found, n_columns, n_rows, "It may have missed a confounder.")]


def _of_quantile_limits(tests: dict[str, ArmComparison]) -> list[Note]:
    """Explain the quantile effects whose intervals combine limits for each arm's quantile.

    `tests` holds those comparisons by label. Any whose 95% interval is unbounded draws a warning.
    """
    notes: list[Note] = []
    if tests:
        notes.append(
            f"The quantiles of {listing(tests)} lie at or near tied values, or have few rows "
            "beyond them. Their intervals and p-values combine limits for each arm's quantile, and "
            "are conservative. The standard error only restates the interval's width, and the t "
            "statistic the p-value. See which='cdf'."
        )
    if beyond := [label for label, test in tests.items() if np.isinf(test.interval(0.05)).any()]:
        notes.append(
            InferenceWarning(
                f"An arm has too few rows to bound the quantile of {listing(beyond)}, so the 95% "
                "interval is unbounded and there is no standard error. Ask for a quantile nearer "
                "the median."
            )
        )
    return notes


def _of_outliers(estimator: Estimator, rows: dict[str, EffectRow]) -> list[Note]:
    """Warn of the effects whose variance comes from a few rows with extreme responses.

    `rows` holds the table's effects by label. For an effect's influence function ψ, the effective
    number of observations in its variance Σψ² is Kish's (Σψ²)² / Σψ⁴.
    """
    used = estimator.sample.problem.rows
    rows_in_variance = {}
    for label, row in rows.items():
        if largest := np.abs(row.estimate.influence).max():
            # Scaling avoids overflow. A row that stands for c observations has c times the
            # influence of one, so their squares sum to ψ² / c.
            squares = (row.estimate.influence / largest) ** 2 / estimator.sample.counts
            rows_in_variance[label] = kish_rows(squares, used.counts)
    return outlier_warnings(rows_in_variance, used.nobs)


def outlier_warnings(rows_in_variance: dict[str, float], nobs: float) -> list[Note]:
    """Warn of each effect whose variance has few effective rows, (Σ ψ²)² / Σ ψ⁴ for influence ψ."""
    # Normal influence gives n / 3 effective rows, so a small sample needs a limit well below that.
    limit = min(_FEW_ROWS_IN_VARIANCE, nobs / 10)
    few = {label: count for label, count in rows_in_variance.items() if count < limit}
    if not few:
        return []
    return [
        InferenceWarning(
            f"A few rows carry the estimate of {listing(few)}: about {min(few.values()):.1f} make "
            "up its variance, so its interval may be too short. Look for errors among the extreme "
            "responses, or see which='cdf'."
        )
    ]
