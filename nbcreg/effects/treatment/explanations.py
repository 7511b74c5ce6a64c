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
    """Return the heading of a treatment effect's printed summary, as a value for each caption.

    `functionals` are the features of the response's distribution that are affected, all of one
    kind: the mean, some quantiles, or some probabilities P(Y ≤ y). One is named by its own label,
    and several by `which`, the user's word for the kind. `over` names the rows that the effect is
    averaged over, such as "the treated". A `relative` effect is divided by the untreated value.
    `estimator.controls` (n, k) are the columns that were adjusted for, and only k is shown.
    """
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
    """Return the summary's notes on what identifies a treatment effect, and what that assumes.

    The notes concern `sample.assigned`, the variable taken to be as good as random: the instrument
    if there is one, and otherwise the treatment. The first note names one of five cases. In three,
    the effect rests on a regression in which the controls' effects add up:

    1. The variable steps at a cutoff in a `running_variable`: a regression discontinuity.
    2. Crossed controls, such as unit and period, fix its value (`is_determined`): a difference in
       differences. This draws a warning if the estimand `functional` is not a mean.
    3. Any other additive design (`is_additive`).

    In the other two it rests on overlap, meaning that rows with like controls differ in the
    variable. That is either a numeric dose (`arms` is None), or has discrete arms.

    Further notes cover an instrument, any columns that the user computed from the treatment or
    instrument, and the least-squares estimate that is shown for comparison. `strategy.n_splines`
    counts the selected terms that an additive regression added to the formula's columns.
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
    """Return a warning that a relative difference in differences mixes two populations.

    The caller has found that relative=True was given without on='treated'. The ratio is then

        (effect on the treated) / (mean of all rows without treatment),

    whereas on='treated' would divide by the treated rows' own mean without treatment. That remedy
    is not open to a numeric dose (`arms` is None) or with an instrument, so they get an empty list.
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
    """Return notes on which rows a treatment effect is on, if not simply on the fitted ones.

    Leaving rows out changes the estimand, so each of three causes is reported:

    1. A level of a factor, such as a site, lacks one of the treatment's arms. The (n,) mask
       `identification.comparable` flags the other rows of `sample`. `identification.controls` are
       the factors at fault, and `identification.names` their names.
    2. Extreme propensity scores were trimmed. `strategy.comparable` is the sample before trimming,
       which holds the flagged rows, and `strategy.estimator.sample` is the sample after it.
    3. The fit dropped fixed-effect levels whose outcome never varies, and they were not added back.
       That can bias an additive model's least squares, and so draws a warning there. With an
       instrument, a note says what is assumed of those levels' compliers.

    For the effect on the treated (`on_treated`), a first note says which of two arms that is.
    `sample.assigned` is the instrument if there is one, and otherwise the treatment. Its `arms`
    (n,) are 0 in untreated rows, and `sample.counts` are the frequency weights.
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
    """Return a note on how many rows were trimmed for extreme propensity scores, if any were.

    `before` and `after` are a treatment effect's sample before and after trimming. The effect is on
    the remaining rows only. Trimming is meant for the tails, so the note becomes a warning if over
    the share `_MANY_TRIMMED` of the treated rows are lost.

    Rows are counted with their frequency weights, `counts`. `assigned.values` is each row's arm,
    with 0 for the untreated. With an instrument it is the instrument's arm, so the rows above 0 are
    called "encouraged".
    """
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
    """Return a warning if the instrument of this name is weak, and otherwise an empty list.

    `first_stage` holds the instrument's effects on the treatment, one for each effect in the table,
    such as one for each subgroup. Its `statistics` are their t statistics, so F = t². The
    instrument is weak if the smallest F is below `WEAK_DIVISOR`, Staiger and Stock's (1997) bound
    of 10. The effect is divided by the first stage, and is then far from normally distributed.
    """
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
    """Return notes on treatment effects whose intervals are unusual, or may not hold.

    `labels`, `rows` and `estimates` have one entry for each effect in the table. A row holds the
    effect's value and influence function, and `estimates.degrees` its degrees of freedom.
    `functional` is the estimand, such as the mean or a quantile, and `estimator` has the sample and
    the controls that were used. The notes cover, in order:

    1. Too few observations or clusters, and a selection among too many controls.
    2. Effects that are NaN, because the treatment does not vary in their subgroup.
    3. Relative effects whose divisor, the untreated value, is imprecise (`has_weak_baseline`).
    4. Usual intervals, estimate ± t × standard error, that rest on few observations.
    5. Intervals that instead combine separate limits for each arm, as those of rare events and of
       tied or extreme quantiles do. Their `row.test` is an `ArmComparison`.
    6. Usual intervals whose variance comes from a few outliers. Quantiles skip this check.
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
    """Return a warning if the rows are too few for selection to find a treatment's confounders.

    Selection chose the s columns of `estimator.controls` from the p candidates in
    `sample.covariates`. Finding s of p columns takes a number of rows proportional to s log p
    (Wainwright, 2009). So `has_too_many_signals` checks whether s log p, with s raised a little for
    columns that were missed, exceeds a fixed share of the effective number of rows. Only a sample
    that `is_short_and_wide` is checked: one with few rows, and over twice as many candidates.
    """
    n_rows = estimator.sample.problem.rows.effective_nobs
    n_found, n_columns = estimator.controls.shape[1], estimator.sample.covariates.matrix.shape[1]
    if not (
        estimator.sample.is_short_and_wide and has_too_many_signals(n_found, n_columns, n_rows)
    ):
        return []
    return [too_many_signals(n_found, n_columns, n_rows, "It may have missed a confounder.")]


def _of_quantile_limits(tests: dict[str, ArmComparison]) -> list[Note]:
    """Return notes on the quantile treatment effects that do not get a normal interval.

    The normal approximation fails for a quantile at tied values, or with few rows beyond it. Such
    an effect's interval combines separate confidence limits for the treated and the untreated arm's
    quantile. `tests` holds these comparisons by the effect's label, and `interval(0.05)` gives
    one's two 95% limits. One note explains the method, and a warning names any effects with an
    infinite limit. The list is empty if `tests` is.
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
    """Return a warning if a few outlying rows make up the variance of some treatment effects.

    Such a variance is poorly estimated, so the normal interval covers too seldom.
    `rows_in_variance` maps each effect's label to the effective number of rows in its variance, (Σ
    ψᵢ²)² / Σ ψᵢ⁴ for the rows' influences ψᵢ. That is 1 if one row dominates, and the sample size
    `nobs` if all count alike. One warning names all effects below the limit. Otherwise the list is
    empty.
    """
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
