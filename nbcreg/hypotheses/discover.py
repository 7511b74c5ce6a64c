"""The search behind `discover`: which columns matter, and which others could stand in for them.

The search works with z = ĝ(y), on which the model is linear.

1. Add terms forward, generously.
2. Swap and drop, until each term is the best in its place and is significant after Bonferroni's
   correction for all candidates.
3. Hold the other terms fixed. A term's group is every candidate that could replace it at a small
   loss of log-likelihood.

Reporting groups follows the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._support.checks import check_probability, listing
from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from .._support.warnings import InferenceWarning, Notes
from ..covariance.small_samples import few_clusters_warnings
from ..distribution.transformation import Transformation
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Constraint, joined, without
from ..estimation.problem import Problem, refit
from ..fitting.fit_messages import too_many_signals
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError, TooManyColumnsError, refit_pair
from ..selection.sparsity import has_too_many_signals
from .candidates import Candidates
from .comparison import Comparison
from .discoveries import Discoveries
from .likelihood_statistics import LikelihoodRatio
from .term_scan import TermScan, pvalue_of_gain

# A candidate can stand in for another if the log-likelihood falls by less than this.
_MARGIN = 6.5
# A group of more distinct candidates says too little to report.
_LARGEST_GROUP = 50
# The forward search goes on while chance would give at most this many candidates as good.
# Signals can mask each other, so it also goes this many steps past the last significant one.
_GENEROSITY = 5
_PATIENCE = 5
_ROWS_PER_COLUMN = 8
# The linear model's F test is trusted if no value of the response holds more than this share.
_LARGEST_MASS = 0.05


class _Finding(NamedTuple):
    """A chosen term, every candidate's gain in its place, and its p-value before any correction."""

    term: int
    gains: Array
    pvalue: float
    margin: float = _MARGIN


def discover(fitted: Fitted, alpha: float) -> Discoveries:
    """Carry out `discover`, whose docstring describes the arguments."""
    check_probability("alpha", alpha)
    if fitted.problem.options.controls == "regressor":
        raise ValueError(
            "discover() and controls= a regressor cannot go together: the regressor holds every "
            "candidate. Fit with the default controls."
        )
    search = _Search(fitted)
    findings = search.run(alpha)
    notes = search.notes
    notes.add(*few_clusters_warnings(search.problem))

    rows, groups, losses_by_group, too_wide = [], [], [], []
    held = search.held([finding.term for finding in findings])
    slopes = dict(zip(held.tolist(), search.scan.slopes(held), strict=True))
    for finding in sorted(findings, key=lambda finding: (finding.pvalue, -finding.gains.max())):
        losses = finding.gains[finding.term] - finding.gains
        members = np.flatnonzero((losses < finding.margin) & (finding.gains > 0))
        members = joined(np.array([finding.term]), members[np.argsort(losses[members])])
        name = next(iter(search.candidates.names(finding.term)))
        if len(members) > _LARGEST_GROUP:
            too_wide.append(name)
            continue
        columns = search.candidates.columns(finding.term)
        direction = "varies" if len(columns) > 1 else "+" if slopes[columns[0]] > 0 else "-"
        named = {t: search.candidates.names(t) for t in members.tolist()}
        groups.append([name for t in named for names in named[t].values() for name in names])
        losses_by_group.append({name: max(float(losses[t]), 0) for t in named for name in named[t]})
        rows.append((name, direction, min(finding.pvalue * len(search.candidates), 1.0)))
    if too_wide:
        notes.add(
            f"Something near {listing(too_wide)} matters too, but over {_LARGEST_GROUP} candidates "
            "could stand in for it, so it is not reported as a group."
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
    """Return ĝ(y) less any offset and absorbed effects, standardized.

    A censored row gets the mean of ĝ over the cells in which it may lie.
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
        self.problem = fitted.controls.problem
        self.notes = Notes()
        self._cells = fitted.dataset.cells
        design = self.problem.design
        self._always = self.problem.unpenalized[design.usable[self.problem.unpenalized]]
        self.candidates = Candidates(fitted.dataset.as_given, design, self._always)
        g = fitted.transformation if fitted.fit.converged else self._transformation_without_fit()
        self.scan = TermScan(design, _latent_response(g, fitted.problem), self.candidates)
        self._is_linear_model_exact = (
            self.problem.covariance.model_based
            and self._cells.are_exact
            and not self.problem.likelihood.n_scale
            and self.problem.likelihood.link.name == "probit"
            and g.masses.max() <= _LARGEST_MASS
        )

    def _transformation_without_fit(self) -> Transformation:
        """Estimate g from the unpenalized columns alone, and warn that this was needed."""
        self.notes.add(
            InferenceWarning(
                "The fit did not converge, so the search takes g from a model without candidates. "
                "A strong signal then looks curved, and other columns can be chosen for that. Fit "
                "with a larger lam, and look for a column derived from the response."
            )
        )
        return Transformation(self.problem, refit(self.problem, self._always), self._cells)

    def held(self, chosen: list[int]) -> Array:
        """Return the unpenalized columns, and those of the chosen terms."""
        return joined(self._always, *(self.candidates.columns(t) for t in chosen))

    def run(self, alpha: float) -> list[_Finding]:
        """Return the terms that are each the best in their place, and significant at `alpha`."""
        level = alpha / len(self.candidates)
        chosen = self._forward(level)
        # A swap raises the likelihood, so only rounding or unequal widths could make swaps cycle.
        swaps_left = 10 * len(chosen)
        while chosen:
            findings = [self._examine(term, chosen) for term in chosen]
            beaten = [
                f for f in findings if f.gains.max() > f.gains[f.term] * (1 + ROUNDING) + ROUNDING
            ]
            if beaten and swaps_left:
                chosen[chosen.index(beaten[0].term)] = int(beaten[0].gains.argmax())
                swaps_left -= 1
                continue
            if max(f.pvalue for f in findings) <= level and not self._is_linear_model_exact:
                findings = self._checked_by_likelihood(findings)
            weakest = max(findings, key=lambda finding: finding.pvalue)
            if weakest.pvalue <= level:
                return findings
            chosen.remove(weakest.term)
        return []

    def _forward(self, level: float) -> list[int]:
        """Add the best candidate again and again, to a little past the significant ones."""
        steps_in_vain = 0
        chosen: list[int] = []
        n_rows = self.problem.nobs - self.problem.design.n_absorbed
        while len(self.held(chosen)) - len(self._always) <= n_rows / _ROWS_PER_COLUMN:
            gains, df = self.scan.gains(self.held(chosen))
            best = int(gains.argmax())
            pvalue = pvalue_of_gain(gains[best], df)
            steps_in_vain = 0 if pvalue <= level else steps_in_vain + 1
            if pvalue > min(_GENEROSITY / len(self.candidates), 0.5) or steps_in_vain > _PATIENCE:
                break
            chosen.append(best)
        return chosen

    def _examine(self, term: int, chosen: list[int]) -> _Finding:
        gains, df = self.scan.gains(self.held([other for other in chosen if other != term]))
        return _Finding(term, gains, pvalue_of_gain(gains[term], df))

    def _checked_by_likelihood(self, findings: list[_Finding]) -> list[_Finding]:
        """Test each term in the fit's own likelihood and covariance too, and keep the larger p.

        The linear model knows nothing of ties, censoring, weights or clusters. Where it overstates
        a term's evidence it overstates every loss alike, so the margin widens in proportion.
        """
        problem = self.problem.with_fast_solver()
        held = self.held([finding.term for finding in findings])
        start = refit(problem, held[problem.design.independent(held)])
        checked = []
        for finding in findings:
            others = self.held([other.term for other in findings if other is not finding])
            tested = without(self.candidates.columns(finding.term), others)
            is_new = problem.design.independent(joined(others, tested))[len(others) :]
            try:
                pair = refit_pair(
                    problem, Constraint.omitting(tested[is_new]), others, NO_COLUMNS, start
                )
                pvalue = self._likelihood_pvalue(Comparison(pair, self._cells))
            except (AliasedError, TooManyColumnsError):
                pvalue = 1.0
            if pvalue <= finding.pvalue or pvalue < TINY:
                checked.append(finding)
                continue
            overstatement = special.chdtri(1, max(finding.pvalue, TINY)) / max(
                special.chdtri(1, pvalue), TINY
            )
            checked.append(finding._replace(pvalue=pvalue, margin=_MARGIN * overstatement))
        return checked

    def _likelihood_pvalue(self, comparison: Comparison) -> float:
        """Return the likelihood ratio's p-value: 1 if it has none, and 0 under separation."""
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
        # Bonferroni's correction reads the far tail, where even many clusters need t.
        if math.isinf(degrees.df) and math.isfinite(degrees.clusters):
            outcome = replace(outcome, degrees=DegreesOfFreedom(degrees.clusters - 1))
        return 1.0 if math.isnan(outcome.pvalue) else outcome.pvalue
