"""The rows from which a treatment effect is estimated."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._support.typing import Array
from ...covariance.kinds import with_plain_robust_covariance
from ...data.dataset import Dataset
from ...data.labels import numbered
from ...estimation.absorption import is_nested
from ...estimation.known_rows import Rows, renumbered
from ...estimation.links import Link
from ...estimation.options import FitOptions
from ...estimation.problem import RowProblem
from ...estimation.store import ColumnStore
from ...fitting.fitted import Fitted
from ...selection.sparsity import is_short_and_wide
from ..row_subsets import problem_of_rows
from .assignment import Assignment
from .covariates import Covariates, make_covariates


@dataclass(frozen=True, eq=False)
class Sample:
    """The response, the treatment and the controls of n rows.

    Attributes
    ----------
    problem : RowProblem
        The rows' weights, absorbed factors and covariance, and the options of the user's fit.
    link : Link
        The error distribution of the user's model.
    response : ndarray of shape (n,)
    treatment : Assignment
    instrument : Assignment or None
    covariates : Covariates
    groups : list of ndarray of bool
        The rows of each group of by=, or one group of all rows.
    rows : ndarray of shape (n,)
        The rows' positions among the fitted rows. Any rows that were added back come after those.
    share : float
        The rows' total weight, as a share of the fitted rows'.
    is_short_and_wide : bool
        Whether controls are selected among so many columns that the rows can find only a few.
    """

    problem: RowProblem
    link: Link
    response: Array
    treatment: Assignment
    instrument: Assignment | None
    covariates: Covariates
    groups: list[Array]
    rows: Array
    share: float = 1.0
    is_short_and_wide: bool = False

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        treatment: Assignment,
        instrument: Assignment | None,
        groups: list[Array],
    ) -> "Sample":
        """Return the data from which a treatment effect is estimated, for all n rows of a fit.

        The sample holds the rows' weights and covariance estimator, the model's error distribution
        (`link`), the response, the `treatment`, any `instrument`, and the formula's other columns
        as candidate controls. `groups` has an (n,) mask for each subgroup that gets its own effect
        (by=). The rows are numbered 0 to n - 1, so that later subsets can be traced to the fit.

        Independent rows get the covariance HC0, since the effects' residuals are already adjusted
        for leverage. `is_short_and_wide` records that a penalty selects among so many columns, for
        so few rows, that it may miss a confounder.
        """
        # This is `fitted.problem` without any splines and products that the fit derived.
        problem = fitted.controls.problem
        return cls(
            with_plain_robust_covariance(problem),
            fitted.problem.likelihood.link,
            fitted.dataset.response.values,
            treatment,
            instrument,
            make_covariates(fitted, treatment, instrument),
            groups,
            np.arange(len(fitted.problem.weights)),
            is_short_and_wide=problem.options.penalty is not None and is_short_and_wide(problem),
        )

    @property
    def assigned(self) -> Assignment:
        """The variable that is taken to be as good as random: the instrument, if there is one."""
        return self.instrument or self.treatment

    @property
    def counts(self) -> Array:
        """How many times each row occurs."""
        counts = self.problem.rows.counts
        return np.ones(len(self.rows)) if counts is None else counts

    @property
    def absorbed_codes(self) -> Array:
        """Each row's level of each absorbed factor, as an array (n, factors)."""
        absorption = self.problem.rows.absorption
        return np.empty((len(self.rows), 0), np.int32) if absorption is None else absorption.codes

    def group_indicators(self) -> Array:
        """Return a 0/1 column for each group. Together they stand for the intercept."""
        return np.column_stack(self.groups).astype(float)

    def target(self, group: int, arm: int | None = None) -> Array:
        """Return the (n,) weights, which sum to 1, with which an effect is averaged over the rows.

        They are the rows' own weights within one `group` of by=, and 0 elsewhere. With an `arm`, as
        for the ATT, they are also 0 outside that arm.
        """
        weights = self.problem.rows.weights * self.groups[group]
        if arm is not None:
            weights = weights * (self.assigned.arms == arm)
        return weights / weights.sum()

    def subset(self, rows: Array) -> "Sample":
        """Return the data for a treatment effect in only some rows, such as those left by trimming.

        `rows` is an (n,) mask. The new `problem` has their weights rescaled to sum to 1, and their
        clusters and fixed-effect levels numbered anew. Each of `groups`, the masks of the subgroups
        with their own effects, is cut to match. Two attributes tie the result to the original fit:
        `self.rows` holds the rows' positions among the fitted rows, and `share` is their part of
        the fitted rows' total weight.
        """
        if rows.all():
            return self
        problem = problem_of_rows(self.problem.rows.subset(rows), self.problem.options)
        return replace(
            self,
            problem=problem,
            response=self.response[rows],
            treatment=self.treatment.subset(rows),
            instrument=self.instrument and self.instrument.subset(rows),
            covariates=replace(self.covariates, matrix=self.covariates.matrix.take(rows)),
            groups=[group[rows] for group in self.groups],
            rows=self.rows[rows],
            share=self.share * float(self.problem.rows.weights @ rows),
        )

    def absorbing(self, factors: list[Array], columns: Array) -> "Sample":
        """Return the sample in which more factors are absorbed fixed effects, not dummies.

        Absorbed fixed effects are removed by demeaning, without building their dummies. Each of the
        `factors` is an (n,) array of the rows' levels, numbered from 0, and joins those that are
        already absorbed. `columns` are the positions of their dummies among the covariates. Those
        are set to 0, so that they adjust for nothing and the other covariates keep their positions.
        """
        if not factors:
            return self
        codes = np.column_stack([self.absorbed_codes, *factors])
        problem = problem_of_rows(self.problem.rows.absorbing(codes), self.problem.options)
        return replace(self, problem=problem, covariates=self.covariates.without(columns))

    def with_effects_by_group(self, columns: Array) -> "Sample":
        """Return the sample in which each group of by= has its own fixed effects and some slopes.

        The covariates at the positions `columns` are multiplied by the indicator of each group but
        the first, which keeps the original slopes. The products are appended as covariates that
        selection cannot drop. Each absorbed factor is replaced by its interaction with the groups.
        """
        indicators = self.group_indicators()
        matrix = self.covariates.matrix[:, columns]
        matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
        by_group = np.column_stack([matrix * rows[:, None] for rows in indicators.T[1:]])
        sample = replace(self, covariates=self.covariates.with_held(by_group))
        if self.problem.rows.absorption is None:
            return sample
        # One code for each pair of a level and a group, as an array (n, factors).
        crossed = self.absorbed_codes * len(self.groups) + indicators.argmax(axis=1)[:, None]
        codes = renumbered(crossed, np.ones(len(crossed), bool))
        problem = problem_of_rows(self.problem.rows.absorbing(codes), self.problem.options)
        return replace(sample, problem=problem)

    def with_dropped_rows(self, dataset: Dataset) -> "Sample | None":
        """Return the sample with the rows appended that the fit dropped for a constant outcome.

        If all responses in a level of an absorbed factor, such as a unit of a panel, are at one end
        of the range, its fixed effect in g(y) = x'β + ε is infinite, so the fit drops it. But a
        difference in differences by least squares learns of the time effects from those rows, and
        leaving them out would select on the outcome. `absorbed.constant_groups` kept their raw
        variables, responses and weights. Their design columns, levels and clusters are rebuilt
        here.

        In the result the weights sum to 1 again, and `share`, the total weight relative to the
        fitted rows', exceeds 1. `rows` numbers the added rows after the fitted ones.

        Return None if there are no such rows, or if they cannot be rebuilt. They never are with an
        instrument, several subgroups (`groups`), a treatment of several columns, or a covariate
        that has no position in the formula's design (`sources`).
        """
        absorbed = dataset.absorbed
        is_simple = (
            self.instrument is None
            and len(self.groups) == 1
            and self.treatment.columns.shape[1] == 1
            and len(self.covariates.sources) == self.covariates.matrix.shape[1]
        )
        if absorbed is None or absorbed.constant_groups is None or not is_simple:
            return None
        added = absorbed.constant_groups
        try:
            # Evaluate all the formula's columns on those rows, and discard the warnings ([]). An
            # extra last column only marks incomplete rows.
            columns = dataset.replay(added.variables, np.arange(len(dataset.names)), [])[:, :-1]
            labels = [
                np.append(absorbed.labels(f).astype(object), added.values(name).astype(object))
                for f, name in enumerate(absorbed.names)
            ]
        except ValueError:
            return None
        treatment = _extended(self.treatment, columns[:, self.treatment.positions])
        if treatment is None or not np.isfinite(columns).all():
            return None

        n_fitted = len(self.rows)
        codes = np.column_stack([numbered(pd.Series(factor))[0] for factor in labels])
        if (options := _extended_dependence(self.problem.options, codes)) is None:
            return None
        # Both parts are shares of the fitted rows' total weight, so times nobs they are counts.
        weights = np.append(self.problem.rows.weights, added.weights)
        counts = None
        if self.problem.rows.counts is not None:
            counts = np.round(weights * self.problem.nobs)
        rows = Rows(weights / weights.sum(), counts).absorbing(codes).grouped_as(options)
        matrix = np.vstack(
            [self.covariates.matrix.dense("absorb="), columns[:, self.covariates.sources]]
        )
        return replace(
            self,
            problem=problem_of_rows(rows, options),
            response=np.append(self.response, added.response),
            treatment=treatment,
            covariates=replace(self.covariates, matrix=ColumnStore.of(matrix)),
            groups=[np.ones(len(weights), bool)],
            rows=np.arange(n_fitted + len(added.response)),
            share=float(weights.sum()),
        )


def _extended(treatment: Assignment, added: Array) -> Assignment | None:
    """Return the treatment with m more rows, which the fit had dropped for a constant outcome.

    The treatment enters the design as one column, `treatment.columns` (n, 1), and `added` (m,)
    continues that column. The rest is rebuilt from it for all n + m rows:

    - A numeric dose has `arms` None. Its `values` are the column, and its `moves` hold the column's
      derivative in the dose, which is 1.
    - A binary treatment's `arms` and `values` are each row's arm, 0 or 1. Its `moves` hold, for
      each arm, how the column would change were every row in that arm.

    Return None if the column does not tell the new rows' treatment. A dose must be the column
    itself, and not a function of it. Arms must be two, each with one value of the column, and every
    added value must be one of those.
    """
    column = np.append(treatment.columns, added)[:, None]
    if treatment.arms is None:
        if not np.array_equal(treatment.values, treatment.columns[:, 0]):
            return None
        return replace(treatment, values=column[:, 0], columns=column, moves=[np.ones_like(column)])
    in_arms = [treatment.columns[treatment.arms == arm, 0] for arm in range(len(treatment.moves))]
    levels = [values[0] for values in in_arms]
    if any(map(np.ptp, in_arms)) or len(levels) != 2 or not np.isin(added, levels).all():
        return None
    arms = 1 * (column[:, 0] == levels[1])
    moves = [level - column for level in levels]
    return replace(treatment, values=arms * 1.0, columns=column, moves=moves, arms=arms)


def _extended_dependence(options: FitOptions, codes: Array) -> FitOptions | None:
    """Return the fit's options with the clusters or periods extended to rows added after the fit.

    The fit dropped the fixed-effect levels with a constant outcome. When their rows are appended,
    the covariance estimator must know which other rows they are correlated with:

    - With clusters, `groups` holds the fitted rows' cluster numbers, in two columns if two-way.
      `all_groups`, if the fit recorded it, already covers the added rows too.
    - Under HAC, `periods` has two columns: each fitted row's series and its period.
    - Independent rows need nothing.

    Labels that were not recorded are inferred from `codes` (n, factors), the fixed-effect levels of
    all rows, as when each unit lies in one cluster. Return None if no factor tells them, or if HAC
    has no `periods` to extend.
    """
    if options.all_groups is not None:
        return replace(options, groups=options.all_groups)
    if options.groups is not None:
        ways = [_extended_labels(way, codes) for way in np.atleast_2d(options.groups.T)]
        known = [way for way in ways if way is not None]
        if len(known) < len(ways):
            return None
        return replace(options, groups=np.column_stack(known) if len(known) > 1 else known[0])
    if options.cov_type != "HAC":
        return options
    if options.periods is None:
        return None
    series, periods = options.periods.T
    # Without `groups`, all rows are one series.
    all_series = _extended_labels(series, codes) if series.any() else 0 * codes[:, 0]
    # The place in time of a period with no fitted row is unknown.
    all_periods = _extended_labels(periods, codes, may_be_new=False)
    if all_series is None or all_periods is None:
        return None
    return replace(options, periods=np.column_stack([all_series, all_periods]))


def _extended_labels(labels: Array, codes: Array, may_be_new: bool = True) -> Array | None:
    """Extend the fitted rows' `labels`, such as clusters, to the rows that were added after them.

    `codes` (n, factors) are the absorbed levels of all rows. A factor tells the labels if each of
    its levels has one label, and the added rows are in levels that were fitted. If labels
    `may_be_new`, a factor that has one level for each label tells them too, and each of its added
    levels gets a new label. Return None if no factor does either.
    """
    for factor in codes.T:
        fitted = factor[: len(labels)]
        if not is_nested(fitted, labels):
            continue
        new_levels = np.setdiff1d(factor, fitted)
        if not len(new_levels) or (may_be_new and is_nested(labels, fitted)):
            label_of_level = np.zeros(factor.max() + 1, labels.dtype)
            label_of_level[fitted] = labels
            label_of_level[new_levels] = labels.max() + 1 + np.arange(len(new_levels))
            return label_of_level[factor]
    return None
