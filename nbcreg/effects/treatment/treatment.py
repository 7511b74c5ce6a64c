"""The route of `treatment_effect`, from its arguments to its result."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_choice, listing
from ..._support.warnings import NbcregWarning, Notes
from ...covariance.estimates import Estimates
from ...fitting.fitted import Fitted
from ...report.tables import Grid, estimates_frame, tidy_frame
from ..adoption import staggered_by_controls, staggered_warnings
from ..descriptions import About, Key, functional_keys
from ..effect_table import UNBOUNDED
from ..estimands import Functional, Mean
from ..estimate import Estimate, with_covariance
from ..inverted_tests import Interval
from ..quantile_average import is_made_of_quantiles
from ..subgroups import read_subgroups
from . import explanations
from .assignment import Assignment
from .balance import balance_table, contrast_weights
from .benchmark import benchmark_columns, without_benchmark
from .comparisons import Comparisons, EffectRow
from .discontinuity import at_cutoff
from .doubly_robust import DoublyRobust
from .estimand import affected_by, state_estimand, weight_warnings
from .estimator import Estimator
from .identification_step import (
    DESIGNS,
    Identification,
    identify,
    identify_after_separation,
    not_identified,
)
from .overlap import overlap_table, overlap_warnings, with_earlier_names
from .propensity import SeparationError
from .row_influence import RowInfluence
from .sample import Sample
from .sensitivity import BiasScales
from .strategy import Strategy, least_squares, make_strategy
from .treatment_arguments import (
    check_trim,
    read_assignments,
    read_estimands,
    refuse_at_cutoff,
    refuse_unsupported,
)
from .treatment_effect import Details, TreatmentEffect
from .treatment_opinions import notes_on_trends, on_all_rows, warnings_on_instrument

# An effect's label, estimand, arm and group.
Cell = tuple[Key, Functional, int, int]


def treatment_effects(
    fitted: Fitted,
    variable: Any,
    which: str,
    *,
    q: Any,
    y: Any,
    on: str,
    by: Any,
    relative: bool,
    instrument: Any,
    trim: float | None,
    design: str,
) -> TreatmentEffect:
    """Estimate the effects of a treatment `variable`, with their covariance and diagnostics.

    This carries out the public `treatment_effect`, whose docstring describes the arguments. It
    decides whether overlap or an additive model identifies the effect, and builds the doubly robust
    or least-squares estimator that suits. It then estimates one effect for each treated arm,
    estimand and group of by=. Each such combination is a `cell`, and one row of the table.

    The rest adds what is reported beside the effects: any first stage, plain least squares for
    comparison, the overlap, the inputs of a sensitivity analysis, and warnings.
    """
    check_choice("on", on, ["all", "treated"])
    check_choice("design", design, DESIGNS)
    on_treated = on == "treated"
    dataset = fitted.dataset.as_given
    functionals = read_estimands(dataset, which, q, y)
    treatment, instrument = read_assignments(dataset, variable, instrument, on_treated)
    refuse_unsupported(fitted, treatment, instrument, functionals[0], on_treated, by, relative)
    check_trim(trim)
    subgroups = read_subgroups(dataset, by)
    everyone = np.ones(len(dataset.rows), bool)
    groups = [everyone if rows is None else rows for _, rows in subgroups]

    sample = Sample.of(fitted, treatment, instrument, groups)
    sample, identification, strategy = _choose_strategy(fitted, sample, design, on_treated, trim)
    if identification.running_variable is not None:
        refuse_at_cutoff(functionals[0], on_treated, relative)
    estimator = strategy.estimator
    problem = estimator.sample.problem
    group_labels = [label for label, _ in subgroups]
    cells = _cells(treatment.labels, functionals, functional_keys(q, y), group_labels)
    labels = [key.label for key, *_ in cells]
    rows = _estimate(fitted, estimator, cells, relative)
    if all(math.isnan(row.estimate.value) for row in rows):
        if by is not None:
            raise ValueError(
                f"No group of by= identifies the effect of {sample.assigned.name!r}: each needs "
                "its own comparison. For effects by period or by cohort, use event_study()."
            )
        raise not_identified(sample.assigned.name, identification.names or sample.covariates.names)
    estimates = _with_reference(estimator, identification, [row.estimate for row in rows])

    affected = affected_by(functionals, dataset.response.name)
    estimand = state_estimand(sample, estimator, identification, affected, relative)
    notes = Notes([f"Estimand: {estimand.sentence}"])
    notes.add(*explanations.of_design(fitted, sample, identification, strategy, functionals[0]))
    notes.add(*explanations.of_rows_used(fitted, sample, identification, strategy, on_treated))
    if relative and identification.is_determined and not on_treated:
        notes.add(*explanations.of_relative_difference(sample))
    details = Details(
        design=identification.design,
        estimand=estimand.sentence,
        propensity=_propensity_scores(fitted, sample, strategy),
        assignment=_assignment(fitted, sample, estimator),
        balance=balance_table(dataset, sample, estimator),
        influence=RowInfluence.of(dataset, sample, estimator.sample, [r.estimate for r in rows]),
    )
    grids = []
    if instrument is not None:
        grids.append(_first_stage(estimator, rows, labels, details, notes))
    plain = least_squares(sample, identification, strategy)
    # Least squares is for means, so beside quantiles it shows the effect on the mean.
    if is_made_of_quantiles(functionals[0]):
        plain_cells = _cells(
            treatment.labels, [Mean()], functional_labels=[{}], group_labels=group_labels
        )
    else:
        plain_cells = cells
    try:
        linear = [row.estimate for row in _estimate(fitted, plain, plain_cells, relative)]
    except ValueError:  # Its own baseline is not positive, or its own first stage is 0.
        linear = []
    if linear:
        grids.append(_least_squares(plain, identification, plain_cells, linear, details))
    # Test the estimates against two-stage least squares, if that is another estimator of the same
    # effects. The two may have used different rows.
    if linear and instrument is not None and plain is not estimator and plain_cells is cells:
        ours = [on_all_rows(row.estimate, estimator.sample.rows, len(sample.rows)) for row in rows]
        linear = [on_all_rows(each, plain.sample.rows, len(sample.rows)) for each in linear]
        notes.add(*warnings_on_instrument(sample, labels, ours, linear))
    if isinstance(estimator, DoublyRobust):
        remedies = ["on='treated'"] * (not on_treated and instrument is None)
        remedies.append("a larger trim" if trim else "trim=0.1")
        table = overlap_table(estimator)
        details.overlap = with_earlier_names(table)
        grids.append(Grid.of_frame(table))
        notes.add(*overlap_warnings(table, remedies))
    # The bound on a hidden confounder's bias needs an estimate that is linear in the outcomes.
    if instrument is None and not relative and not is_made_of_quantiles(functionals[0]):
        details.bias_scales = _bias_scales(estimator, cells, rows)
        # A sensitivity benchmark calls this later, with the names of the covariates to leave out.
        details.refit = partial(
            _scales_without, fitted, sample, identification, cells, on_treated, trim
        )
    notes.add(*explanations.of_inference(estimator, labels, rows, estimates, functionals[0]))
    # Staggered adoption is one cause of unequal weights on the rows' effects, so its warning
    # replaces the general one.
    staggered = _warnings_on_adoption(fitted, instrument or treatment, identification)
    notes.add(
        *(staggered or weight_warnings(estimator, identification, rows[0].estimate.residuals))
    )
    # A single difference in differences is checked against estimators with other assumptions.
    is_one_mean = len(cells) == 1 and isinstance(functionals[0], Mean)
    # `is_determined` means that crossed controls, such as units and periods, fix the treatment.
    is_policy = identification.is_determined and treatment.arms is not None and not instrument
    if is_policy and is_one_mean and not staggered:
        notes.add(
            *notes_on_trends(fitted, treatment, identification, estimates, relative, on_treated)
        )
    notes.issue()

    settings = explanations.settings(estimator, functionals, which, estimand.rows, relative)
    about = replace(
        About.of(fitted, settings, notes.sentences),
        nobs=problem.nobs,
        n_clusters=problem.covariance.n_clusters,
        grids=grids,
    )
    if problem.covariance.independent_rows:
        about = replace(about, cov_type="robust")
    # Some effects, as with rare events, get their interval by inverting a test of their own.
    tests = {i: row.test for i, row in enumerate(rows) if row.test is not None}
    bounds = _bounds(sample, functionals[0], relative)
    return TreatmentEffect(estimates, [key for key, *_ in cells], about, tests, bounds, details)


def _choose_strategy(
    fitted: Fitted, sample: Sample, design: str, on_treated: bool, trim: float | None
) -> tuple[Sample, Identification, Strategy]:
    """Decide how a treatment effect is identified, and build the estimator that suits.

    Under "overlap", rows with like controls occur under different treatments and can be compared.
    Under "additive", the effect rests on the model's additive form, as in a difference in
    differences or a regression discontinuity. `design` is one of these, or "auto" to decide from
    the data. Overlap may prove false only when a nuisance fit finds that some columns predict the
    treatment perfectly (`SeparationError`), which leads to the additive model or to an error.

    Return the rows to use, the design with any controls that determine the treatment (its
    `determination`), and the estimator with any propensity scores. `on_treated` asks for the effect
    on the treated, and `trim` drops rows with extreme propensity scores.

    Under the additive model the sample changes in two ways. In a regression discontinuity, the
    effect is evaluated at the cutoff. And rows that the fit dropped for a constant outcome are
    added back where possible, since least squares can use them.
    """
    dataset = fitted.dataset.as_given
    identification = identify(sample, dataset, design)
    if not identification.is_additive:
        try:
            return sample, identification, make_strategy(sample, identification, on_treated, trim)
        except SeparationError as error:
            identification = identify_after_separation(
                sample, identification, error.columns, design
            )
    if (found := identification.determination) and found.kind == "cutoff":
        sample = at_cutoff(sample, found, dataset)
    sample = sample.with_dropped_rows(dataset) or sample
    return sample, identification, make_strategy(sample, identification, on_treated, trim)


def _cells(
    arm_labels: list[str],
    functionals: list[Functional],
    functional_labels: list[dict[str, Any]],
    group_labels: list[dict[str, Any]],
) -> list[Cell]:
    """List the effects to estimate: one for each treated arm, estimand and group of by=.

    Each entry has the label of its row in the table, the estimand, the arm and the group's index.
    Arms are numbered from 1, since arm 0 is the reference. The labels of estimands and groups are
    dictionaries, such as {"q": 0.5}, and a row's label merges the two.
    """
    return [
        (Key(arm_label, functional_label | group_label), functional, arm, group)
        for arm, arm_label in enumerate(arm_labels, start=1)
        for functional, functional_label in zip(functionals, functional_labels, strict=True)
        for group, group_label in enumerate(group_labels)
    ]


def _estimate(
    fitted: Fitted, estimator: Estimator, cells: list[Cell], relative: bool
) -> list[EffectRow]:
    """Estimate one treatment effect for each of the `cells`, which are the rows of the table.

    A cell is a label, a summary of the response such as its mean, a treated arm, and a group of
    by=. Its effect is that summary under the arm less that under the reference arm, or a dose's
    slope. `relative` divides it by the untreated baseline. Each result holds the estimate with its
    influence function, any instrument's first stage, and any test that replaces the normal
    approximation.

    The user's fit drops the `constant_groups`: the levels of a fixed effect whose outcomes are all
    at one end of the range. Their fixed effect is infinite, so in the model no treatment moves
    them. Unless the estimator's sample has those rows back, they are averaged in with an effect of
    0.
    """
    absorbed = fitted.dataset.absorbed
    # Rows that were added back are numbered after the fitted ones.
    holds_constant_groups = estimator.sample.rows[-1] >= len(fitted.dataset.rows)
    constant_groups = absorbed.constant_groups if absorbed and not holds_constant_groups else None
    comparisons = Comparisons(estimator, relative, constant_groups)
    return [
        comparisons.estimate(functional, arm, group, key.label)
        for key, functional, arm, group in cells
    ]


def _with_reference(
    estimator: Estimator, identification: Identification, estimates: list[Estimate]
) -> Estimates:
    """Return r effects with their covariance (r, r) and their t statistics' degrees of freedom.

    `is_additive` says that the effects are identified by an additive model rather than by overlap,
    as in a difference in differences. Such an estimate often rests on few clusters, for example a
    few treated states. So if its reference distribution would be the normal (`df` is inf), it gets
    t with G - 1 degrees of freedom, and at least 1. G is `clusters`, its effective number of
    clusters (Carter, Schnepel and Steigerwald, 2017). Without clusters G is inf, and nothing
    changes.

    A standard error of 0 would claim certainty, so it is reported as unknown (NaN).
    """
    joint = with_covariance(estimator.sample.problem, estimates)
    for i, reference in enumerate(joint.degrees):
        if identification.is_additive and math.isinf(reference.df):
            joint.degrees[i] = reference._replace(df=max(reference.clusters - 1, 1))
    return joint.without_standard_errors(joint.standard_errors == 0)


def _warnings_on_adoption(
    fitted: Fitted, treatment: Assignment, identification: Identification
) -> list[NbcregWarning]:
    """Return a warning if units adopt the treatment at different times, or else an empty list.

    Two-way fixed effects then use already-treated units as controls, so the estimate can be far
    off. The units and periods are first sought among the fit's absorbed factors. They may instead
    be ordinary controls: `is_determined` says that crossing the factors `identification.controls`
    fixes each row's treatment, as in a difference in differences. For a treatment of two arms those
    factors are tried next, each as its rows' level `codes` (n,).
    """
    warnings = staggered_warnings(fitted, [treatment.name])
    # `moves` has one entry for each arm.
    if warnings or not identification.is_determined or len(treatment.moves) != 2:
        return warnings
    codes = [control.codes for control in identification.controls]
    return staggered_by_controls(treatment.name, codes, treatment.values == 1)


def _first_stage(
    estimator: Estimator, rows: list[EffectRow], labels: list[str], details: Details, notes: Notes
) -> Grid:
    """Return the summary's table of the first stage: the instrument's effect on the treatment.

    `rows` are the estimated effects, each with its first stage, and `labels` name them. The table
    is also stored in `details`, with 95% intervals, and any warning of a weak instrument in
    `notes`.
    """
    stages = [row.first_stage for row in rows if row.first_stage is not None]
    estimates = with_covariance(estimator.sample.problem, stages)
    frame = estimates_frame(estimates, labels, alpha=0.05)
    details.first_stage = tidy_frame(frame, alpha=0.05)
    notes.add(*explanations.of_first_stage(estimator.sample.assigned.name, estimates))
    return Grid.of_frame(
        frame.rename(columns={"coef": "first stage"}), probabilities=["P>|z|", "P>|t|"]
    )


def _least_squares(
    estimator: Estimator,
    identification: Identification,
    cells: list[Cell],
    effects: list[Estimate],
    details: Details,
) -> Grid:
    """Return the summary's table of the `effects` that plain least squares or 2SLS estimates.

    `estimator` is that regression, and each entry of `cells` begins with an effect's label. The
    table has 95% intervals, and is also stored in `details`.
    """
    estimates = _with_reference(estimator, identification, effects)
    frame = estimates_frame(estimates, [key.label for key, *_ in cells], alpha=0.05)
    details.least_squares = tidy_frame(frame, alpha=0.05)
    heading = "least squares" if estimator.sample.instrument is None else "2SLS"
    return Grid.of_frame(frame.rename(columns={"coef": heading}), probabilities=["P>|z|", "P>|t|"])


def _propensity_scores(fitted: Fitted, sample: Sample, strategy: Strategy) -> pd.DataFrame | None:
    """Return P(arm | controls) to report, as a frame (fitted rows, arms), or None if not fitted.

    The scores, (arms, m), were fitted on the m rows that have a comparison, and `comparable.rows`
    gives their positions among the fitted rows. Any other row has NaN: it was left out because its
    level of some factor lacks an arm. The frame's columns are the arms' labels, those of the
    instrument if there is one.
    """
    if strategy.propensity is None:
        return None
    scores = np.full((len(sample.rows), len(strategy.propensity.scores)), np.nan)
    scores[strategy.comparable.rows] = strategy.propensity.scores.T
    return pd.DataFrame(scores, fitted.dataset.index, list(map(str, sample.assigned.levels or [])))


def _assignment(fitted: Fitted, sample: Sample, estimator: Estimator) -> pd.DataFrame | None:
    """Return each fitted row's arm and weights, or None unless propensity scores weight the rows.

    "frequency" is the row's weight in the sample. For each treated arm, one more column has the
    inverse-propensity weights of its comparison with the reference arm 0. They sum to 1 in each of
    those two arms, and are 0 in other arms and in rows that the estimator left out.
    """
    if not isinstance(estimator, DoublyRobust):
        return None
    assigned = sample.assigned
    names = [f"{assigned.name} = {level}" for level in assigned.levels or []]
    columns = {
        "arm": pd.Categorical.from_codes(assigned.arms, names),
        "frequency": sample.problem.rows.weights,
    }
    for arm, label in enumerate(assigned.labels, start=1):
        weights = np.zeros(len(sample.rows))
        weights[estimator.sample.rows] = np.abs(contrast_weights(estimator, arm))
        columns[f"weight of {label}"] = weights
    return pd.DataFrame(columns, fitted.dataset.index)


def _bias_scales(estimator: Estimator, cells: list[Cell], rows: list[EffectRow]) -> BiasScales:
    """Return the scales of omitted-variable bias, which a sensitivity analysis of effects needs.

    `rows` are the estimated effects, and each one's entry of `cells` ends with its arm and group.
    """
    compared = [(arm, group) for *_, arm, group in cells]
    return BiasScales.of(estimator, [row.estimate for row in rows], compared)


def _scales_without(
    fitted: Fitted,
    sample: Sample,
    identification: Identification,
    cells: list[Cell],
    on_treated: bool,
    trim: float | None,
    names: list[str],
) -> BiasScales:
    """Estimate the effects again without the covariates in `names`, and return their bias scales.

    The scales hold each effect with the variances of its residuals and of its Riesz representer.
    Their change from the full model measures how strongly those covariates confound, which is a
    benchmark for a hidden confounder. `cells` lists the effects. Covariates that determine the
    treatment, limit the rows or are absorbed are refused, since the design would change.
    """
    columns = benchmark_columns(sample, names)
    relied_on = dict.fromkeys([*identification.controls, *identification.blocks])
    if held := [c.name for c in relied_on if np.isin(c.columns, columns).any()]:
        raise ValueError(
            f"benchmark names {listing(held)}, on which the identification of the effect rests. "
            "Name other covariates."
        )
    # Trim by the full model's propensity scores, so that both estimates are on the same rows.
    if trim:
        sample = make_strategy(sample, identification, on_treated, trim).estimator.sample
        identification = replace(identification, comparable=np.ones(len(sample.rows), bool))
    shorter = without_benchmark(fitted, sample, columns)
    estimator = make_strategy(shorter, identification, on_treated, trim=None).estimator
    return _bias_scales(estimator, cells, _estimate(fitted, estimator, cells, relative=False))


def _bounds(sample: Sample, functional: Functional, relative: bool) -> Interval:
    """Return the range in which the effect must lie, whatever the data say of it.

    The effect is on the estimand `functional` of the response, or of 1{y ≤ c} for a probability. A
    difference between two arms in a 0/1 outcome lies in [−1, 1]. A `relative` effect,
    (treated − untreated) / untreated, is at least −1 if the outcome is never negative. A dose's
    slope and an instrument's ratio are given no bounds.
    """
    if sample.treatment.arms is None or sample.instrument is not None:
        return UNBOUNDED
    observed = functional.observed(sample.response)
    response = sample.response if observed is None else observed
    if relative:
        return (-1.0, math.inf) if response.min() >= 0 else UNBOUNDED
    return (-1.0, 1.0) if ((response == 0) | (response == 1)).all() else UNBOUNDED
