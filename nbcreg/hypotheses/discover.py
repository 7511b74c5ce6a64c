"""The search behind `discover`: which columns matter, and which others could stand in for them.

The search works with z = ĝ(y), on which the model is linear.

1. Add terms forward, generously.
2. Swap and drop, until each term is the best in its place and is significant after Bonferroni's
   correction for all candidates.
3. Hold the other terms fixed. A term's group is every candidate that could replace it at a small
   loss of log-likelihood.
4. If a held column's effect is not linear, give it a curve (see `curves`), and search again.

Reporting groups follows the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020).
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._support.checks import check_probability, listing
from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from .._support.warnings import InferenceWarning, Notes
from ..controls.expansions import append_columns
from ..covariance.small_samples import few_clusters_warnings
from ..distribution.transformation import Transformation
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Constraint, Fit, joined, without
from ..estimation.problem import Problem, refit
from ..fitting.fit_messages import too_many_signals
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError, TooManyColumnsError, refit_pair
from ..selection.sparsity import has_too_many_signals
from .candidates import Candidates
from .comparison import Comparison
from .curves import CurveTests, curve_columns, products, score_correlations, skewed_columns
from .discoveries import UNREPORTED, Discoveries
from .likelihood_statistics import LikelihoodRatio
from .stray_levels import is_weakened, stray_columns
from .term_scan import TermScan, pvalue_of_gain

# A candidate can stand in for another if the log-likelihood falls by less than this. A false column
# beats the true one by at most half of a χ²₁, so any one rival puts the true column outside its
# group with a probability of at most about P(χ²₁ > 13) = 0.0003. The value is a judgement, since a
# wider margin also makes the groups larger.
_MARGIN = 6.5
# A group of more distinct candidates says too little to report, unless each is significant.
_LARGEST_GROUP = 50
# The forward search goes on while chance would give at most this many candidates as good.
# Signals can mask each other, so it also goes this many steps past the last significant one.
_GENEROSITY = 5
_PATIENCE = 5
# The search, and the curves of the controls, may each use one column for this many rows. That is a
# judgement: more columns would find more signals, but among many candidates they would soon fit the
# noise, and leave the F tests few degrees of freedom.
_ROWS_PER_HELD_COLUMN = 8
# The linear model's F test is trusted if no value of the response holds more than this share.
_LARGEST_MASS = 0.05
# The probability that a search gives any column a curve that it does not need.
_CURVE_LEVEL = 0.01
# If a chosen column is curved, so many of its nearest rivals are tested too. The true column may be
# among them, and fit best only with its curve.
_RIVALS = 10
# So many skewed columns are tested in the place of every chosen term, curved or not.
_SKEWED_RIVALS = 3
# They are sought only among this many entries, which take about two seconds to rank.
_MOST_RANKED = 2e7
# Each search with new curves can choose new columns, which may need curves of their own.
_MOST_SEARCHES = 4
# A curve has a direction if its correlation with the column's normal scores is at least this.
_MONOTONE = 0.8


class _Finding(NamedTuple):
    """A chosen term, every candidate's gain in its place, and its p-value before any correction."""

    term: int
    gains: Array
    pvalue: float
    df: int
    margin: float = _MARGIN


def _is_beaten(finding: _Finding) -> bool:
    """Return whether a candidate would add more log-likelihood than the term, beyond rounding."""
    return bool(finding.gains.max() > finding.gains[finding.term] * (1 + ROUNDING) + ROUNDING)


def discover(fitted: Fitted, alpha: float) -> Discoveries:
    """Return groups of columns, of each of which at least one affects the response.

    A stepwise regression of ĝ(y) chooses terms that are significant at `alpha`, after Bonferroni's
    correction for all candidates. It is repeated if a column's effect turns out to be nonlinear,
    with a *curve* of extra columns for it. Each chosen term gives a finding, whose `gains` are the
    log-likelihoods that the candidates would add in its place. The term's group holds those that
    fall short of its own gain by less than the finding's `margin`. This follows the credible sets
    of Wang, Sarkar, Carbonetto and Stephens (2020).
    """
    check_probability("alpha", alpha)
    if fitted.problem.options.controls == "regressor":
        raise ValueError(
            "discover() and controls= a regressor cannot go together: the regressor holds every "
            "candidate. Fit with the default controls."
        )
    search = _Search(fitted)
    findings = search.run(alpha)
    for _ in range(_MOST_SEARCHES - 1):
        if not search.add_curves(findings):
            break
        findings = search.run(alpha)
    notes = search.notes
    notes.add(*few_clusters_warnings(search.problem))

    rows, groups, losses_by_group, too_wide = [], [], [], []
    held = search.held([finding.term for finding in findings])
    slopes = dict(zip(held.tolist(), search.scan.slopes(held), strict=True))
    for finding in sorted(findings, key=lambda finding: (finding.pvalue, -finding.gains.max())):
        # The group is the chosen term, and then its substitutes by increasing loss.
        losses = finding.gains[finding.term] - finding.gains
        members = np.flatnonzero((losses < finding.margin) & (finding.gains > 0))
        members = joined(np.array([finding.term]), members[np.argsort(losses[members])])
        name = next(iter(search.candidates.names(finding.term)))
        # A large group says little. It is reported only if even its worst member is significant,
        # and the margin was not widened because the linear model overstated the evidence.
        worst_p = pvalue_of_gain(finding.gains[members[-1]], finding.df) * len(search.candidates)
        if len(members) > _LARGEST_GROUP and not (worst_p <= alpha and finding.margin == _MARGIN):
            too_wide.append(name)
            continue
        direction = search.direction(finding.term, slopes)
        # For each member, this maps its name and those of its exact copies to their columns' names.
        named = {t: search.candidates.names(t) for t in members.tolist()}
        groups.append([name for t in named for names in named[t].values() for name in names])
        losses_by_group.append({name: max(float(losses[t]), 0) for t in named for name in named[t]})
        rows.append((name, direction, min(finding.pvalue * len(search.candidates), 1.0)))
    if too_wide:
        notes.add(
            f"{UNREPORTED} {listing(too_wide)} matters, but over {_LARGEST_GROUP} candidates could "
            "stand in for it, so it is not reported as a group."
        )
    # `slopes` has a key for each column of the final model.
    if curved := [column for column in search.curves if column in slopes]:
        names = listing(fitted.dataset.names_of(curved))
        notes.add(f"The search gave {names} a curve, so that no other column could stand for it.")
    if skewed := [j for j in curved if search.is_skewed[j] and j not in search.problem.unpenalized]:
        notes.add(
            InferenceWarning(
                f"The effect of the skewed {listing(fitted.dataset.names_of(skewed))} is not "
                "linear. If other skewed columns act alike, more than alpha of the groups can be "
                "false. Transform such columns, as by np.log, and search again."
            )
        )
    n_rows = search.problem.informative_nobs - search.problem.design.n_absorbed
    sizes = len(findings), len(search.candidates), n_rows
    if has_too_many_signals(*sizes):
        harm = (
            "A column can then pass for a mixture of others, and far more than alpha of the "
            "groups can be false."
        )
        notes.add(too_many_signals(*sizes, harm))
    notes.issue()

    dataset = fitted.dataset.as_given
    settings = {
        "Dep. Variable": dataset.response.name,
        "No. Observations": search.problem.nobs,
        "Candidates": len(search.candidates),
        "Level": alpha,
        "Covariance Type": search.problem.options.cov_type,
        "Always controlled": len(search.problem.unpenalized),
    }
    return Discoveries(
        pd.DataFrame(rows, columns=["leading", "direction", "pvalue"]).astype({"pvalue": float}),
        losses_by_group,
        groups,
        settings,
        notes.sentences,
    )


def _latent_response(g: Transformation, problem: Problem) -> Array:
    """Return ĝ(y) less any offset and absorbed effects, with mean 0 and variance 1, as (n,).

    A *cell* is a distinct value or an interval of the response. `g.scores` holds ĝ in each, and
    `g.masses` its probability. A censored row may lie in any cell from its `first` to its `last`,
    and gets the mean of ĝ over those, weighted by their probabilities.
    """
    cells = g.cells
    z = g.scores[cells.first]
    if not cells.known.all():
        masses = np.append(0, np.cumsum(g.masses))
        sums = np.append(0, np.cumsum(g.masses * g.scores))
        means = (sums[cells.last + 1] - sums[cells.first]) / np.maximum(
            masses[cells.last + 1] - masses[cells.first], TINY
        )
        z = np.where(cells.known, z, means)
    if problem.offset is not None:
        z = z - problem.offset
    if (absorption := problem.design.absorption) is not None:
        z = z - absorption.by_row(absorption.effects_of(z, problem.weights))
    z = z - problem.weights @ z
    return z / max(math.sqrt(problem.weights @ z**2), TINY)


class _Search:
    """The search among the candidates of one fit."""

    def __init__(self, fitted: Fitted) -> None:
        """Set up the search for the columns that affect the response, from a fit of g(y) = x'β + ε.

        With g estimated, the model is linear in z = ĝ(y), so the search is a stepwise least squares
        regression of z on the candidate terms. `_response` (n,) is z, standardized. `_cells` are
        the distinct values or intervals of y, on which g is estimated.

        `_linear` is the regression problem on the user's own columns, without any that the fit
        derived from them. `problem` is the same with nonlinear columns appended: `curves` maps a
        column to its spline (n, k), and `_products` holds the unpenalized columns' pairwise
        products. If the fit allowed nonlinear controls, those columns get both from the start.
        """
        self.problem = self._linear = fitted.controls.problem
        self.notes = Notes()
        self._fitted = fitted
        self._dataset = fitted.dataset.as_given
        self._cells = fitted.dataset.cells
        unpenalized = self.problem.unpenalized
        # `_always` are the columns in every model: the unpenalized ones, and later the splines and
        # products that are derived from them.
        self._always = self._unpenalized = unpenalized[self.problem.design.usable[unpenalized]]
        g = fitted.transformation if fitted.fit.converged else self._transformation_without_fit()
        self._response = _latent_response(g, fitted.problem)
        self.curves: dict[int, Array] = {}
        self._products: Array = np.empty((len(self._response), 0))
        if not fitted.controls.is_linear:
            self._make_controls_flexible()
        self._prepare()
        # The F tests on z are trusted if z follows a normal linear model: no robust covariance,
        # censoring (`are_exact`), modelled error scale (`n_scale`), other link, or value of y with
        # a large probability (`masses`). Otherwise the fit's likelihood checks them.
        self._is_linear_model_exact = (
            self.problem.covariance.model_based
            and self._cells.are_exact
            and not self.problem.likelihood.n_scale
            and self.problem.likelihood.link.name == "probit"
            and g.masses.max() <= _LARGEST_MASS
        )

    def _transformation_without_fit(self) -> Transformation:
        """Estimate g in g(y) = x'β + ε without the candidates, since the user's fit failed.

        The search regresses ĝ(y) on the candidates, so it needs some ĝ even if that fit did not
        converge. This one comes from a fit on `_always`, the unpenalized columns, and is evaluated
        on `_cells`, the distinct values or intervals of y. A warning is recorded.
        """
        self.notes.add(
            InferenceWarning(
                "The fit did not converge, so the search takes g from a model without candidates. "
                "A strong signal then looks curved, and other columns can be chosen for that. Fit "
                "with a larger lam, and look for a column derived from the response."
            )
        )
        return Transformation(self.problem, refit(self.problem, self._always), self._cells)

    def _make_controls_flexible(self) -> None:
        """Add splines and pairwise products of the unpenalized columns, if the rows allow.

        The budget is one added column for `_ROWS_PER_HELD_COLUMN` rows. The splines are added if
        all of them fit within it, and the products if all of them fit in what the splines leave.
        """
        weights = self.problem.weights
        room = (self.problem.nobs - self.problem.design.n_absorbed) / _ROWS_PER_HELD_COLUMN
        curves = {j: curve_columns(self._column(j), weights) for j in self._unpenalized.tolist()}
        if (room := room - sum(curve.shape[1] for curve in curves.values())) >= 0:
            self.curves = {j: curve for j, curve in curves.items() if curve.size}
        if math.comb(len(self._unpenalized), 2) <= room:
            self._products = products(self._dataset.matrix[:, self._unpenalized], weights)

    def _column(self, column: int) -> Array:
        return self._dataset.matrix[:, column]

    def _prepare(self, chosen: Array | None = None) -> None:
        """Rebuild the stepwise regression of ĝ(y), so that it includes the current nonlinear terms.

        `curves` maps a column to its *curve*, the (n, k) extra columns for its nonlinear effect,
        and `_products` holds the unpenalized columns' pairwise products. This sets:

        - `problem`: the user's columns (`_linear`), followed by the curves and the products.
        - `_always`: the columns in every model, which are the unpenalized ones with their curves
          and products.
        - `_response`: ĝ(y), standardized, (n,). A missing curve distorts ĝ too, so if `chosen`
          columns are given, g is estimated again from a fit that adds them and their curves.
        - `candidates`: the terms that may be chosen, where a column and its curve form one term.
        - `scan`: the object that computes every candidate's partial F test for `_response`.
        """
        # This maps a column to its curve's columns in the design, less constants and duplicates.
        positions: dict[int, Array] = {}
        self._always = self._unpenalized
        if blocks := [block for block in (*self.curves.values(), self._products) if block.size]:
            self.problem = append_columns(self._linear, np.column_stack(blocks))
            usable = self.problem.design.usable
            widths = [curve.shape[1] for curve in self.curves.values()]
            *of_curves, of_products = np.split(
                np.arange(len(self._dataset.names), len(usable)), np.cumsum(widths, dtype=int)
            )
            positions = {j: own[usable[own]] for j, own in zip(self.curves, of_curves, strict=True)}
            of_controls = [positions[j] for j in self._unpenalized.tolist() if j in positions]
            self._always = joined(self._always, *of_controls, of_products[usable[of_products]])
        design = self.problem.design
        if chosen is not None:
            of_chosen = [positions[j] for j in chosen.tolist() if j in positions]
            columns = np.unique(joined(self._always, chosen, *of_chosen))
            fit = refit(self.problem.with_fast_solver(), columns[design.independent(columns)])
            if fit.converged:
                g = Transformation(self.problem, fit, self._cells)
                self._response = _latent_response(g, self.problem)
        self.candidates = Candidates(self._dataset, design, self._unpenalized, positions)
        self.scan = TermScan(design, self._response, self.candidates)

    def add_curves(self, findings: list[_Finding]) -> bool:
        """Give a curve to each column whose effect on ĝ(y) is nonlinear, and say if any got one.

        A *curve* is a few extra columns: a column's normal scores or logarithm, and perhaps a
        linear spline. Without it, other columns could be chosen just to mimic the nonlinearity.
        `findings` has one entry for each term that the stepwise search chose. Three sets of columns
        are tested, and `_needed_curves(columns, controls, level)` maps those that pass to curves:

        1. The unpenalized and the chosen columns, and any from which the user's fit derived a
           spline or product. Bonferroni's rule divides `_CURVE_LEVEL` among them, and the other two
           sets use the same level.
        2. The `_RIVALS` best substitutes for a chosen term that just got a curve, given the whole
           model. The true column may be among them, and fit best only with its own curve.
        3. A few skewed columns in each chosen term's place, since extreme rows can hide such a
           column from a linear search.
        """
        terms = [finding.term for finding in findings]
        held = self.held(terms)
        singles = self.candidates.singles
        # Derived columns, such as splines and products, are numbered after the dataset's own.
        in_fit = self._fitted.fit.columns
        sources = self._fitted.dataset.source_columns(in_fit[in_fit >= len(self._dataset.names)])
        # Candidates of a single column are numbered first, and `singles` gives their columns.
        chosen = singles[[term for term in terms if term < len(singles)]]
        tested = joined(self._unpenalized, chosen, np.intersect1d(sources, singles))
        level = _CURVE_LEVEL / max(len(tested), 1)
        added = self._needed_curves(tested, held, level)
        # `held` is all of the model's columns, and `others` has them without each term in turn.
        others = [self.held([other for other in terms if other != term]) for term in terms]
        for finding, rest, skewed in zip(
            findings, others, self._skewed_rivals(others), strict=True
        ):
            if self.candidates.columns(finding.term)[0] in added:
                # `gains` is the log-likelihood that each candidate would add in the term's place.
                nearest = singles[np.argsort(-finding.gains[: len(singles)])[:_RIVALS]]
                added = self._needed_curves(nearest, held, level) | added
            added = self._needed_curves(without(skewed, held), rest, level) | added
        self.curves |= added
        if added:
            # Rebuild the design with the curves, and estimate g again from the model's own columns.
            self._prepare(held[held < len(self._dataset.names)])
        return bool(added)

    @cached_property
    def is_skewed(self) -> Array:
        """Flag each column that reaches over twice as far from its mean on one side as the other.

        Under absorbed effects the design holds residuals, so the means are taken from the dataset.
        """
        matrix, design = self._dataset.matrix, self._linear.design
        means = matrix.moments(design.weights)[0] if design.absorption else design.center
        return skewed_columns(matrix, means)

    def _skewed_rivals(self, others: list[Array]) -> list[Array]:
        """Return, for each chosen term, a few skewed columns that might take its place.

        `others` has the model's columns without each term in turn. The rivals are the skewed
        columns whose normal scores correlate most with the residuals of ĝ(y) on those. A few
        extreme rows can hide such a column from the linear search altogether. None are returned if
        ranking the skewed columns' entries would take too long.
        """
        singles, matrix = self.candidates.singles, self._dataset.matrix
        skewed = singles[self.is_skewed[singles]]
        if not (others and 0 < len(skewed) * len(matrix) <= _MOST_RANKED):
            return [NO_COLUMNS] * len(others)
        residuals = [CurveTests(self.problem, self._response, held).residuals for held in others]
        closeness = score_correlations(matrix.take(columns=skewed), np.column_stack(residuals))
        return [skewed[np.argsort(-own)[:_SKEWED_RIVALS]] for own in closeness.T]

    def _needed_curves(self, columns: Array, held: Array, level: float) -> dict[int, Array]:
        """Map each of `columns` whose effect is significantly nonlinear to the columns that fit it.

        Those (n, k) extra columns are its *curve*: its normal scores or logarithm, and perhaps a
        linear spline. Columns that already have one, in `self.curves`, are skipped.

        Two tests must reject linearity at `level`, given the `held` columns. Partial F tests in the
        regression of the transformed response ĝ(y), `_response`, propose a curve, which is empty if
        a line suffices. Ties in y alone can make ĝ(y) look curved, so the likelihood ratio test of
        the fitted model must confirm it, unless the normal linear model holds for ĝ(y).
        """
        if not (new := sorted(set(columns.tolist()) - set(self.curves))):
            return {}
        tests = CurveTests(self.problem, self._response, held)
        curves = {j: tests.needed(self._column(j), level) for j in new}
        return {
            j: curve
            for j, curve in curves.items()
            if curve.size and self._likelihood_confirms(j, curve, held, level)
        }

    def _likelihood_confirms(self, column: int, curve: Array, held: Array, level: float) -> bool:
        """Return whether the likelihood ratio test also finds a column's effect nonlinear.

        It tests the extra columns `curve` (n, k) at `level`, given `column` and the `held` ones. An
        F test on ĝ(y) has already passed, but ties in the response alone can make ĝ(y) nonlinear in
        a column. Where the normal linear model holds for ĝ(y), that F test is enough. Otherwise a
        test that cannot be made, for aliasing or perfect separation, confirms nothing.
        """
        if self._is_linear_model_exact:
            return True
        problem = append_columns(self.problem, curve).with_fast_solver()
        tested = np.arange(len(self.problem.design.scale), len(problem.design.scale))
        others = np.union1d(held, [column])
        others = others[problem.design.independent(others)]
        comparison = self._compare(problem, tested, others, start=refit(problem, others))
        if comparison is None or comparison.pair.free.separated:
            return False
        return LikelihoodRatio().evaluate(comparison).pvalue < level

    def held(self, chosen: list[int]) -> Array:
        """Return the columns that are always controlled, and those of the chosen terms."""
        return joined(self._always, *(self.candidates.columns(t) for t in chosen))

    def run(self, alpha: float) -> list[_Finding]:
        """Return the terms that are each the best in their place, and significant at `alpha`.

        This is stepwise regression of ĝ(y). After forward selection, each round tests every chosen
        term given the others, and makes one change. It swaps a term for a candidate that would gain
        more log-likelihood, or else drops the least significant term if that fails Bonferroni's
        level. The search ends when neither applies. Unless the normal linear model holds for ĝ(y),
        the terms must also pass the fit's own likelihood ratio test.
        """
        level = alpha / len(self.candidates)
        chosen = self._forward(level)
        # A swap raises the likelihood, so only rounding or unequal widths could make swaps cycle.
        swaps_left = 10 * len(chosen)
        # Once the likelihood ratio test has failed a term that passed its F test, the linear model
        # is known to overrate some candidates. One may then replace a term only if the term is no
        # longer significant beside it (`_among_stand_ins`).
        has_refuted = False
        while chosen:
            findings = [self._examine(term, chosen) for term in chosen]
            if has_refuted:
                findings = [self._among_stand_ins(finding, chosen, level) for finding in findings]
            # A finding's `gains` are the log-likelihoods that the candidates would add in the
            # term's place. The term is beaten if another's is larger than its own.
            if (beaten := list(filter(_is_beaten, findings))) and swaps_left:
                chosen[chosen.index(beaten[0].term)] = int(beaten[0].gains.argmax())
                swaps_left -= 1
                continue
            if max(f.pvalue for f in findings) <= level and not self._is_linear_model_exact:
                findings = self._checked_by_likelihood(findings)
                has_refuted |= max(f.pvalue for f in findings) > level
            weakest = max(findings, key=lambda finding: finding.pvalue)
            if weakest.pvalue <= level:
                return findings
            chosen.remove(weakest.term)
        return []

    def direction(self, term: int, slopes: dict[int, float]) -> str:
        """Return the sign of a term's effect, "+" or "-", or "varies" if it has none.

        `slopes` maps each standardized column of the model to its slope. A factor or a spline has
        no sign. A column with a fitted curve has the sign of the correlation between that curve and
        an increasing function of the column, if its size reaches `_MONOTONE`. For the term's slopes
        b and its columns' correlations R, that correlation is (Rb)[1] / √(b'Rb).
        """
        columns = self.candidates.columns(term)
        if len(columns) == 1:
            return "+" if slopes[columns[0]] > 0 else "-"
        if term not in self.candidates.curved:
            return "varies"
        # A curve's second column holds normal scores or a logarithm, which increase with the first.
        correlations = self.problem.design.correlations(columns)
        own = np.array([slopes[j] for j in columns.tolist()])
        trend = correlations[1] @ own / math.sqrt(own @ correlations @ own)
        return "varies" if abs(trend) < _MONOTONE else "+" if trend > 0 else "-"

    def _among_stand_ins(self, finding: _Finding, chosen: list[int], level: float) -> _Finding:
        """Return the finding, without the better candidates that do not explain the term's effect.

        `finding.gains` is the log-likelihood that each candidate would add in the term's place. If
        the term stays significant at `level` beside a better candidate, that one is no substitute,
        and its gain is set to 0 in place. This is for use once the fit's own likelihood has refuted
        a term, so that the linear model is known to overrate some. Those would displace one
        unrelated term after another, and be refuted each time.
        """
        while _is_beaten(finding):
            rival = int(finding.gains.argmax())
            if self._examine(finding.term, [*chosen, rival]).pvalue > level:
                break
            finding.gains[rival] = 0
        return finding

    def _forward(self, level: float) -> list[int]:
        """Return the numbers of the terms that forward selection adds to the regression of ĝ(y).

        Each step adds the candidate with the largest `gains`, the rise in the normal
        log-likelihood, and computes its partial F test. `held(chosen)` lists the model's columns:
        those in every model (`_always`) and the chosen terms'.

        The selection is generous, since a later stage drops terms. Signals can mask each other, so
        it goes on for up to `_PATIENCE` steps in a row that are not significant at `level`. It
        stops sooner if chance alone would give over `_GENEROSITY` candidates (or half of all) as
        good as the best, or if the added columns exceed one for `_ROWS_PER_HELD_COLUMN` rows.
        """
        steps_in_vain = 0
        chosen: list[int] = []
        n_rows = self.problem.nobs - self.problem.design.n_absorbed
        while len(self.held(chosen)) - len(self._always) <= n_rows / _ROWS_PER_HELD_COLUMN:
            gains, df = self.scan.gains(self.held(chosen))
            best = int(gains.argmax())
            pvalue = pvalue_of_gain(gains[best], df)
            steps_in_vain = 0 if pvalue <= level else steps_in_vain + 1
            if pvalue > min(_GENEROSITY / len(self.candidates), 0.5) or steps_in_vain > _PATIENCE:
                break
            chosen.append(best)
        return chosen

    def _examine(self, term: int, chosen: list[int]) -> _Finding:
        """Return the partial F test of `term` given the other `chosen` terms.

        The result also has the log-likelihood that each candidate would gain in the term's place.
        """
        gains, df = self.scan.gains(self.held([other for other in chosen if other != term]))
        return _Finding(term, gains, pvalue_of_gain(gains[term], df), df)

    def _checked_by_likelihood(self, findings: list[_Finding]) -> list[_Finding]:
        """Return the findings, each with the larger p-value of its F and likelihood ratio tests.

        A finding is a chosen term with its F test in the linear model for ĝ(y). That test can
        overstate the evidence, as it does not allow for ties, censoring, clusters or the variance
        that sampling weights add. So each term is tested again, given the other terms, under the
        fit's own likelihood and covariance. A test that cannot be made gives the p-value 1.

        A finding's `margin` is the loss of log-likelihood within which another candidate can
        replace the term. Where the linear model overstates a term's evidence it overstates every
        loss alike, so the margin widens by the ratio of the χ²(1) values that have the two
        p-values. A likelihood ratio p-value below `TINY` is in effect 0, and changes nothing.
        """
        problem = self.problem.with_fast_solver()
        # `self.held` gives the columns of some terms, after those that are in every model.
        held = self.held([finding.term for finding in findings])
        start = refit(problem, held[problem.design.independent(held)])
        checked = []
        for finding in findings:
            others = self.held([other.term for other in findings if other is not finding])
            tested = without(self.candidates.columns(finding.term), others)
            comparison = self._compare(problem, tested, others, start)
            if comparison is not None and is_weakened(comparison.degrees):
                # The test has few denominator degrees of freedom, or none. A factor's very rare
                # levels may be the cause, and leaving out their dummies merges them with the
                # reference level.
                strays = stray_columns(problem, self._dataset.matrix, tested)
                if len(strays):
                    comparison = self._compare(problem, without(tested, strays), others, start)
            pvalue = 1.0 if comparison is None else self._likelihood_pvalue(comparison)
            if pvalue <= finding.pvalue or pvalue < TINY:
                checked.append(finding)
                continue
            overstatement = special.chdtri(1, max(finding.pvalue, TINY)) / max(
                special.chdtri(1, pvalue), TINY
            )
            checked.append(finding._replace(pvalue=pvalue, margin=_MARGIN * overstatement))
        return checked

    def _compare(
        self, problem: Problem, tested: Array, others: Array, start: Fit
    ) -> Comparison | None:
        """Return the two fits that a likelihood ratio test of the `tested` columns compares.

        They are the unpenalized fits of the columns `others` with and without the tested ones,
        starting from the fit `start`. The result also holds the tested slopes' covariance. Tested
        columns that are linear combinations of earlier ones in the design are left out first.

        The result is None if there is no test: the columns are too many for the rows, or a tested
        slope still proves unidentified, as when the fit's information matrix is singular in it.
        """
        is_new = problem.design.independent(joined(others, tested))[len(others) :]
        try:
            constraint = Constraint.omitting(tested[is_new])
            return Comparison(
                refit_pair(
                    problem, constraint, controls=others, predictors=NO_COLUMNS, start=start
                ),
                self._cells,
            )
        except (AliasedError, TooManyColumnsError):
            return None

    def _likelihood_pvalue(self, comparison: Comparison) -> float:
        """Return the p-value of the likelihood ratio test that checks a term chosen by an F test.

        `comparison` holds the fits with the term (`pair.free`) and without it. The caller keeps the
        larger of this p-value and that of the F test in the linear model for ĝ(y). So a test that
        has no p-value gives 1, which rejects the term. Perfect separation gives 0 and a warning,
        which leaves the F test's p-value standing.
        """
        if comparison.pair.free.separated:
            self.notes.add(
                InferenceWarning(
                    "Some of the chosen columns together predict the response perfectly, so the "
                    "model's likelihood could not check them. Those p-values are a linear "
                    "model's, and may be too small. Look for a column derived from the response."
                )
            )
            return 0.0
        outcome = LikelihoodRatio().evaluate(comparison)
        degrees = outcome.degrees
        # An infinite `df` means the χ² limit. Bonferroni's correction reads the far tail, where
        # that is too liberal even with many clusters. So the test gets G − 1 denominator degrees of
        # freedom, for the effective number of clusters G, which is finite only under clustering.
        if math.isinf(degrees.df) and math.isfinite(degrees.clusters):
            outcome = replace(outcome, degrees=DegreesOfFreedom(degrees.clusters - 1))
        return 1.0 if math.isnan(outcome.pvalue) else outcome.pvalue
