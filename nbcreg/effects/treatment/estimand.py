"""The sentence that says what each estimator estimates, and the warning on unequal weights."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.checks import listing
from ..._support.tolerances import ROUNDING, TINY
from ..._support.typing import Array
from ..._support.warnings import InferenceWarning, NbcregWarning
from ...estimation.projection import Projection
from ..estimands import Functional, Mean
from ..quantile_average import is_made_of_quantiles
from .discontinuity import cutoff_of
from .doubly_robust import DoublyRobust
from .estimator import Estimator
from .identification_step import Identification
from .sample import Sample

# A weighted average of effects differs from the plain one by at most their standard deviation
# times the weights' coefficient of variation. Weights are far from equal beyond this coefficient.
_UNEQUAL = 0.2
# A dose's slope differs with its weights if a score test shows that by so many standard errors.
_DISCERNIBLE = 2


class Estimand(NamedTuple):
    """Whose effect is estimated: a `sentence`, and the `rows` that a summary's heading names."""

    sentence: str
    rows: str


def state_estimand(
    whole: Sample,
    estimator: Estimator,
    identification: Identification,
    affected: str,
    relative: bool,
) -> Estimand:
    """Say in words which treatment effect is estimated, and over which rows it is averaged.

    The result holds a sentence for the summary, and a short name for the rows, such as "the
    treated". The rows depend on the `estimator`, which is doubly robust or least squares, and on
    the design that `identification` found, such as a discontinuity. `whole` is the sample before
    any rows were left out. `affected` is a phrase such as "the mean of 'wage'".

    A `relative` effect is divided by a baseline, which the sentence names too: the untreated
    outcome of the rows in question. A continuous dose (`arms` is None) has no untreated state, so
    its baseline is the observed mean.
    """
    sample = estimator.sample
    effect = f"effect of {sample.treatment.name!r} on {affected}"
    # This is the arm whose rows the effect of arm 1 is averaged over, or None for all rows.
    on_treated = estimator.target_arm(treated=1) is not None
    if isinstance(estimator, DoublyRobust):
        sentence, rows = _of_weighting(whole, estimator, effect)
    else:
        sentence, rows = _of_least_squares(sample, identification, effect, on_treated)
    if len(sample.groups) > 1:
        sentence += ", within each group of by="
    if relative:
        whose = "the treated" if on_treated else "compliers" if sample.instrument else "all rows"
        baseline = f"what {whose} would have had without the treatment"
        if isinstance(estimator, DoublyRobust):
            baseline = "what they would have had without the treatment"
        elif sample.treatment.arms is None:
            baseline = "the observed mean"
        sentence += f", as a share of {baseline}"
    return Estimand(f"{sentence}.", rows)


def affected_by(functionals: list[Functional], response: str) -> str:
    """Return what the treatment affects, in words, such as "the mean of 'wage'".

    `functionals` are the features of the distribution of the variable named `response` whose
    changes are estimated, and are all of one kind. They are its mean, or quantiles or averages of
    quantiles, or else its distribution function at some values y. A single quantile is named by its
    `label`.
    """
    first = functionals[0]
    if isinstance(first, Mean):
        return f"the mean of {response!r}"
    if is_made_of_quantiles(first):
        return f"{f'the {first.label}' if len(functionals) == 1 else 'quantiles'} of {response!r}"
    return f"P({response} <= y)"


def _of_weighting(whole: Sample, estimator: DoublyRobust, effect: str) -> Estimand:
    """Say in words over which rows the doubly robust estimator averages the effect, all alike.

    They are the compliers if there is an instrument, and otherwise the treated or all rows. `whole`
    is the sample before any rows were left out for a lack of overlap. `effect` is a phrase such as
    "effect of 'd' on the mean of 'y'". The result holds a sentence and a short name for the rows.
    """
    sample = estimator.sample
    n_used = sample.problem.nobs
    is_whole = n_used == whole.problem.nobs
    kept = "" if is_whole else f" among the {n_used} rows that were kept"
    if sample.instrument is not None:
        return Estimand(
            f"The {effect} over the compliers{kept}, whose treatment {sample.assigned.name!r} "
            "moves (the local average treatment effect)",
            "compliers",
        )
    on_treated = estimator.target_arm(treated=1) is not None
    if on_treated:
        rows = "the treated" if is_whole else "the treated kept"
        return Estimand(f"The {effect} over the treated rows{kept} (the ATT)", rows)
    if is_whole:
        return Estimand(f"The {effect} over all rows (the average treatment effect)", "all rows")
    return Estimand(f"The {effect} over the {n_used} rows that were kept", "the rows kept")


def _of_least_squares(
    sample: Sample, identification: Identification, effect: str, on_treated: bool
) -> Estimand:
    """Say in words which average of the rows' effects a least squares regression estimates.

    The result holds a sentence for the summary, and a short name for the rows. `effect` is a phrase
    such as "effect of 'd' on the mean of 'y'". With an instrument, the average is over the
    compliers. There are three cases:

    1. In a regression discontinuity it is the effect at the cutoff, or at the running variable's
       steps if no single cutoff is found.
    2. A difference in differences identifies only the treated rows' effects (`rests_on_treated`).
       This case needs a discrete treatment and no instrument.
    3. Otherwise, by the Frisch-Waugh-Lovell theorem, rows count by the variance of the treatment or
       instrument that the controls leave unexplained.

    `on_treated` says whether the user asked for the effect on the treated. It matters only if the
    treatment interacts with controls, and then sets the rows over which those are averaged.
    """
    # This is the instrument if there is one, or else the treatment. Its `arms` (n,) number each
    # row's level, and are None for a continuous dose.
    assigned = sample.assigned
    who = "" if sample.instrument is None else " over the compliers"
    # `found` lists the controls that determine the assignment, with any running variable last.
    if (found := identification.determination) and found.kind == "cutoff":
        running, cutoff = found.controls[-1], cutoff_of(sample, found)
        where = f"the steps in {running.name!r}"
        if cutoff is not None:
            where = f"the cutoff, {running.name} = {cutoff:g}"
        return Estimand(f"The {effect}{who} at {where}", "the cutoff")
    weights = f"how much of {assigned.name!r} the controls leave unexplained"
    if identification.rests_on_treated and assigned.arms is not None and sample.instrument is None:
        sentence = (
            f"The {effect} over the treated rows, which least squares weights by {weights}; it is "
            "the ATT if those weights are equal, as in a balanced panel with one date of adoption"
        )
        rows = "the treated"
    else:
        method = "least squares" if sample.instrument is None else "two-stage least squares"
        unit = " per unit" * (sample.treatment.arms is None)
        sentence = (
            f"The variance-weighted average {effect}{who}{unit}: as in {method}, rows count by "
            f"{weights}"
        )
        rows = "variance-weighted rows" if sample.instrument is None else "weighted compliers"
    # `main` lists its columns that involve no other variable. The rest are interactions.
    if len(assigned.main) < assigned.columns.shape[1]:
        target = "the treated" if on_treated else "all rows"
        sentence += f"; its products with the controls are averaged over {target}"
    return Estimand(sentence, rows)


def weight_warnings(
    estimator: Estimator, identification: Identification, errors: Array
) -> list[NbcregWarning]:
    """Warn if least squares weights the rows' effects far from equally.

    That is if the implied weights' coefficient of variation exceeds `_UNEQUAL`. `errors` are the
    (n,) residuals of the outcome. Three cases are not examined. The doubly robust estimator counts
    its target rows alike. A regression discontinuity has one effect, at its cutoff. An instrumented
    dose's compliers count by how far the instrument moves them, which the data do not show.
    """
    sample = estimator.sample
    has_dose_compliers = sample.instrument is not None and sample.treatment.arms is None
    if isinstance(estimator, DoublyRobust) or identification.running_variable or has_dose_compliers:
        return []
    assigned = sample.assigned
    # A difference in differences identifies only the effects on the treated, whatever was asked.
    on_treated = identification.rests_on_treated or estimator.target_arm(treated=1) is not None
    variation = _variation_of_weights(estimator, on_treated and assigned.arms is not None, errors)
    if variation <= _UNEQUAL:
        return []
    # `identification.controls` are any that determine the treatment. A numeric one, such as the
    # year, enters as a trend, and after the formula's bar it would get fixed effects.
    if assigned.arms is None:
        remedy = "Compare groups with by=, or cut the dose into levels"
    elif trends := [control.name for control in identification.controls if not control.is_factor]:
        remedy = f"Give each value of {listing(trends)} its own effect, by writing it after a bar"
    elif identification.determination and identification.determination.kind == "cells":
        remedy = "For the effect on the treated of a panel, use event_study()"
    else:
        remedy = "For the plain average, pass design='overlap'"
    given = identification.names or [block.name for block in identification.blocks]
    return [
        InferenceWarning(
            f"Least squares weights the rows' effects far from equally: given "
            f"{listing(given) if given else 'the controls'}, {assigned.name!r} varies more in "
            f"some rows than in others (the weights' coefficient of variation is {variation:.2f}). "
            f"If effects differ, the estimate is not their plain average. {remedy}."
        )
    ]


def _variation_of_weights(estimator: Estimator, on_treated: bool, errors: Array) -> float:
    """Return the coefficient of variation of the weights that least squares gives to rows' effects.

    A large value means that the estimate may be far from the plain average effect. Let r be the
    residual of the treatment (or of its instrument) on the controls x. All means use the sampling
    weights t, scaled to sum to 1 over the rows whose effects are averaged.

    - For an effect `on_treated`, a treated row's weight is proportional to its r. The result is
      sd(r) / |mean(r)| among the treated.
    - Otherwise, if the treatment is random given x, a row's weight is proportional to E[r² | x].
      The fitted values v of the centred r² on x estimate its deviation from the mean. The result is
      sd(v) / mean(r²), with the variance of v corrected for noise.

    The largest value is returned, over the subgroups of by= and the indicators of a discrete
    treatment's `arms` other than the reference 0. A continuous dose has `arms` None. Its weights
    are nearly always unequal, so they count only if its slope varies with v. The score test of that
    uses sᵢ = tᵢvᵢrᵢeᵢ, for the outcome's (n,) residuals e = `errors`, and needs |Σs| / √Σs² to
    reach `_DISCERNIBLE`.
    """
    sample = estimator.sample
    assigned = sample.assigned
    rows = sample.problem.rows
    columns = np.column_stack([sample.group_indicators(), estimator.controls])
    fit = Projection(columns, rows.weights, rows.absorption)
    treatments = [assigned.values / assigned.values.std()]
    if assigned.arms is not None:  # `moves` has one entry for each arm.
        treatments = [1.0 * (assigned.arms == arm) for arm in range(1, len(assigned.moves))]
    variations = [0.0]
    for treatment in treatments:
        residuals = fit.residuals(treatment)
        for group in sample.groups:
            target = rows.weights * group * (treatment if on_treated else 1)
            if target @ residuals**2 <= ROUNDING * target.sum():
                continue  # The group identifies nothing, which has its own warning.
            target = target / target.sum()
            effect_weights = residuals if on_treated else residuals**2
            mean = target @ effect_weights
            if on_treated:
                variance = target @ (effect_weights - mean) ** 2
            else:
                centred = np.where(group, effect_weights - mean, 0)
                noise = fit.residuals(centred)
                variance = _explained_variance(fit, centred, noise, rows.n_absorbed)
                # `centred` is 0 outside the subgroup, so this gives the variance within it.
                variance /= rows.weights @ group
                v = centred - noise
                scores = target * v * residuals * errors
                if assigned.arms is None and scores.sum() ** 2 < _DISCERNIBLE**2 * (
                    scores @ scores
                ):
                    continue
            variations.append(math.sqrt(max(variance, 0)) / max(abs(mean), TINY))
    return max(variations)


def _explained_variance(fit: Projection, values: Array, residuals: Array, n_absorbed: int) -> float:
    """Return a cautious estimate of how much of the variance of `values` a regression explains.

    Many regressors fit some noise, which must not pass for real variation. `values` (n,) have mean
    0 under the weights w of the regression `fit`, which sum to 1, and `residuals` (n,) are theirs.
    The fitted variance is then Σ w values² − Σ w residuals².

    The regression has k degrees of freedom, with its `n_absorbed` fixed effects. With m = 1 / Σw²
    effective rows and an error variance σ², noise alone gives a fitted variance of σ²χ²ₖ / m. Its
    mean and three standard deviations, (k + 3√(2k))σ² / m, are taken off, so the result may be
    negative.
    """
    n_fitted = fit.rank + n_absorbed
    n_rows = 1 / (fit.weights @ fit.weights)
    unexplained = fit.weights @ residuals**2
    # The residual variance has the mean σ²(m − k) / m, so this estimates σ² / m.
    noise = unexplained / max(n_rows - n_fitted, 1)
    by_chance = noise * (n_fitted + 3 * math.sqrt(2 * n_fitted))
    return float(fit.weights @ values**2 - unexplained - by_chance)
