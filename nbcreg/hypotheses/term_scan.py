"""How much each candidate term would add to a linear model, without a matrix of all columns."""

import numpy as np
from scipy import special

from .._kernels.shares import joint_share
from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from ..covariance.null_distributions import partial_f_pvalue
from ..estimation.design import Design
from ..estimation.fit import guarded_inverse
from ..estimation.terms import Terms
from ..selection.predictors import span_of
from .candidates import Candidates

# A column with less than this share of its variance left is aliased with the model.
_ALIASED = 1e-7
# A pass over the design takes hardly longer for this many columns than for one. Spare places go to
# the best candidates of the last scan, which are likely to be held next.
_COLUMNS_PER_PASS = 8


class TermScan:
    """Partial F tests of all candidate terms, for a response z and any small set of held columns.

    The products of a column with all p columns take one pass over the design, and are kept.

    Parameters
    ----------
    design : Design
    response : ndarray of shape (n,)
        z, with weighted mean 0 and variance 1, and free of any absorbed effects.
    candidates : Candidates
    """

    def __init__(self, design: Design, response: Array, candidates: Candidates) -> None:
        """Prepare the partial F tests by which a stepwise search finds the terms that matter.

        `candidates` are the terms that may enter a linear model of the (n,) `response`: single
        columns of the (n, p) `design`, and `compound` terms of several, such as factors. The
        response must have mean 0 and variance 1 under the design's row weights, which sum to 1. So
        its weighted products with the standardized columns are its (p,) correlations,
        `_with_response`. The p × p correlations among the columns are too many, and only the rows
        needed are computed.
        """
        self._design = design
        self._candidates = candidates
        compound = list(candidates.compound.values())
        # Each candidate of several columns, such as a factor, gets an orthonormal basis. It has no
        # `margins`, the lower-order terms to which that basis would be made orthogonal.
        self._terms = Terms(design, compound, margins=[[] for _ in compound])
        # These are the columns whose correlations are worth computing before they are asked for.
        self._likely_next: list[int] = []
        every_column = np.arange(len(design.scale))
        self._with_response = design.standard.products(every_column, design.weights * response)
        # This will map a column to its correlations (p,) with all columns.
        self._products: dict[int, Array] = {}

    def _rows(self, columns: Array) -> Array:
        """Return the (k, p) correlations of k `columns` with all, computing each only once.

        A pass over the design takes hardly longer for a few columns than for one, so it is filled
        up with the candidates that are likely to be asked for next.
        """
        if new := [j for j in columns.tolist() if j not in self._products]:
            likely = [j for j in self._likely_next if j not in self._products]
            new = list(dict.fromkeys(new + likely))[: max(len(new), _COLUMNS_PER_PASS)]
            computed = self._design.correlations_between(np.array(new, np.intp))
            self._products.update(zip(new, computed, strict=True))
        rows = [self._products[j] for j in columns.tolist()]
        return np.array(rows).reshape(len(columns), len(self._with_response))

    def gains(self, held: Array) -> tuple[Array, int]:
        """Return the log-likelihood that each candidate term would add to a linear model, and df.

        A stepwise search uses these *gains*, one for each candidate, to choose and test its next
        term. The candidates are the single columns `singles`, and then the `compound` terms of
        several.

        The model regresses the standardized response on the k `held` columns. With P (k, p) for
        their correlations with all columns, G (k, k) for those among themselves, and c for the
        columns' correlations with the response, column j has the squared partial correlation

            r² = (cⱼ − Pⱼ'G⁻¹c_held)² / [(1 − Pⱼ'G⁻¹Pⱼ) (1 − c_held'G⁻¹c_held)].

        Its gain is −(df / 2) log(1 − r²). Here df is the number of rows less the absorbed effects,
        the rank of the held columns, and 2 for the intercept and column j. A column that the model
        already spans gains 0. A compound term gets the gain of a single column with the same
        p-value, so that all compare.
        """
        # This is G^(-1/2) [P, c_held]: the coordinates of every column, and of the response, in an
        # orthonormal basis of the held columns.
        span = span_of(
            np.column_stack([self._rows(held), self._with_response[held]]), held, aliased=_ALIASED
        )
        loadings, fitted = span[:, :-1], span[:, -1]
        covariances = self._with_response - fitted @ loadings
        residual_variance = max(1 - fitted @ fitted, NEGLIGIBLE)
        df = max(self._design.nobs - self._design.n_absorbed - len(span) - 2, 1)

        unexplained = 1 - np.einsum("kp,kp->p", loadings, loadings)
        explained = np.where(
            unexplained > _ALIASED, covariances**2 / np.maximum(unexplained, _ALIASED), 0
        )
        singles = self._candidates.singles
        gains = np.empty(len(self._candidates))
        gains[: len(singles)] = _gain(explained[singles] / residual_variance, df)
        if len(singles) > _COLUMNS_PER_PASS:
            # The best candidates may be held next, so `_rows` fetches their correlations early.
            best = np.argpartition(-gains[: len(singles)], _COLUMNS_PER_PASS)[:_COLUMNS_PER_PASS]
            self._likely_next = singles[best].tolist()
        if self._candidates.compound:
            # For an orthonormal basis of a term, with loadings S and covariances c, the explained
            # variance is c'(I − SS')⁻¹c. `width` counts the directions that are new to the model.
            rows = self._terms.in_bases(np.column_stack([loadings.T, covariances]))
            by_term = np.split(rows, self._terms.starts[1:-1])
            for t, term_rows in zip(self._candidates.compound, by_term, strict=True):
                (part,), width = joint_share(term_rows, len(span), _ALIASED)
                gains[t] = _equivalent_gain(part / residual_variance, width, df)
        return gains, df

    def slopes(self, held: Array) -> Array:
        """Return the least-squares slopes G⁻¹c (k,) of the response on the k `held` columns.

        All are standardized, so G holds the columns' correlations, and c those with the response.
        """
        return guarded_inverse(self._rows(held)[:, held]) @ self._with_response[held]


def _gain(r_squared: Array | float, df: float) -> Array:
    """Return −(df / 2) log(1 − r²), the normal log-likelihood that a partial R² of r² adds.

    The residual degrees of freedom `df` stand in for n. A perfect fit is capped at a finite gain.
    """
    return -df / 2 * np.log1p(-np.minimum(r_squared, 1 - NEGLIGIBLE))


def _equivalent_gain(r_squared: float, width: int, df: int) -> float:
    """Return the log-likelihood gain of one column whose F test has the p-value of this term's.

    A column with squared partial correlation r² gains −(df / 2) log(1 − r²), where `df` counts the
    residual degrees of freedom that it leaves. The term adds `width` independent columns, and has
    the partial R² `r_squared`. It gains 0 if it adds none, or leaves no degrees of freedom.
    """
    if not 0 < width <= df:
        return 0.0
    pvalue = partial_f_pvalue(max(1 - r_squared, NEGLIGIBLE), width, df + 1 - width)
    if pvalue > TINY:
        # The inverse beta function gives the 1 − r² at which one column has this p-value.
        return float(-df / 2 * np.log(special.betaincinv(df / 2, 0.5, pvalue)))
    # The p-value underflows. So far out, its logarithm is that of a χ² tail, about
    # −gain + (width / 2 − 1) log(gain) − log Γ(width / 2). Equate that with the same for width 1.
    gain = float(_gain(r_squared, df))
    return gain - (width - 1) / 2 * np.log(gain) + special.gammaln(width / 2) - special.gammaln(0.5)


def pvalue_of_gain(gain: float, df: int) -> float:
    """Return the p-value of the F(1, df) test of a column that adds `gain` to the log-likelihood.

    The gain is −(df / 2) log(1 − r²), so exp(−2 gain / df) is the ratio of the residual sums of
    squares with and without the column.
    """
    return float(partial_f_pvalue(np.exp(-2 * gain / df), 1, df))
