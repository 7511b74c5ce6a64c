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

    The products of a column with all p columns take one pass over the design, and are kept. With
    P for the (k, p) products of the held columns, G for their Gram matrix and c for the products
    with z, column j has the squared partial correlation

        r² = (cⱼ − Pⱼ'G⁻¹c)² / [(1 − Pⱼ'G⁻¹Pⱼ) (1 − c'G⁻¹c)].

    A term's *gain* is the log-likelihood −(df / 2) log(1 − r²) that it adds. A term of several
    columns gets the gain of a single column with the same p-value, so that all compare.

    Parameters
    ----------
    design : Design
    response : ndarray of shape (n,)
        z, with weighted mean 0 and variance 1, and free of any absorbed effects.
    candidates : Candidates
    """

    def __init__(self, design: Design, response: Array, candidates: Candidates) -> None:
        self._design = design
        self._candidates = candidates
        compound = list(candidates.compound.values())
        self._terms = Terms(design, compound, [[] for _ in compound])
        self._likely_next: list[int] = []
        every_column = np.arange(len(design.scale))
        self._with_response = design.standard.products(every_column, design.weights * response)
        self._products: dict[int, Array] = {}

    def _rows(self, columns: Array) -> Array:
        """Return the (k, p) correlations of some columns with all, computing each only once."""
        if new := [j for j in columns.tolist() if j not in self._products]:
            likely = [j for j in self._likely_next if j not in self._products]
            new = list(dict.fromkeys(new + likely))[: max(len(new), _COLUMNS_PER_PASS)]
            computed = self._design.correlations_between(np.array(new, np.intp))
            self._products.update(zip(new, computed, strict=True))
        rows = [self._products[j] for j in columns.tolist()]
        return np.array(rows).reshape(len(columns), len(self._with_response))

    def gains(self, held: Array) -> tuple[Array, int]:
        """Return each term's gain given the `held` columns, and the residual degrees of freedom."""
        span = span_of(
            np.column_stack([self._rows(held), self._with_response[held]]), held, aliased=_ALIASED
        )
        loadings, fitted = span[:, :-1], span[:, -1]
        covariances = self._with_response - fitted @ loadings
        residual_variance = max(1 - fitted @ fitted, NEGLIGIBLE)
        df = max(self._design.nobs - self._design.n_absorbed - len(span) - 2, 1)

        left = 1 - np.einsum("kp,kp->p", loadings, loadings)
        explained = np.where(left > _ALIASED, covariances**2 / np.maximum(left, _ALIASED), 0)
        singles = self._candidates.singles
        gains = np.empty(len(self._candidates))
        gains[: len(singles)] = _gain(explained[singles] / residual_variance, df)
        if len(singles) > _COLUMNS_PER_PASS:
            best = np.argpartition(-gains[: len(singles)], _COLUMNS_PER_PASS)[:_COLUMNS_PER_PASS]
            self._likely_next = singles[best].tolist()
        if self._candidates.compound:
            rows = self._terms.in_bases(np.column_stack([loadings.T, covariances]))
            by_term = np.split(rows, self._terms.starts[1:-1])
            for t, term_rows in zip(self._candidates.compound, by_term, strict=True):
                (part,), width = joint_share(term_rows, len(span), _ALIASED)
                gains[t] = _equivalent_gain(part / residual_variance, width, df)
        return gains, df

    def slopes(self, held: Array) -> Array:
        """Return the least-squares slopes of z on the `held` columns."""
        return guarded_inverse(self._rows(held)[:, held]) @ self._with_response[held]


def _gain(r_squared: Array | float, df: float) -> Array:
    return -df / 2 * np.log1p(-np.minimum(r_squared, 1 - NEGLIGIBLE))


def _equivalent_gain(r_squared: float, width: int, df: int) -> float:
    """Return the gain of one column whose F test has the p-value of this term's.

    The term adds `width` independent columns, and has the squared partial correlation `r_squared`.
    `df` counts the residual degrees of freedom that one added column would leave.
    """
    if not 0 < width <= df:
        return 0.0
    pvalue = partial_f_pvalue(max(1 - r_squared, NEGLIGIBLE), width, df + 1 - width)
    if pvalue > TINY:
        # The inverse beta function gives the 1 − r² at which one column has this p-value.
        return float(-df / 2 * np.log(special.betaincinv(df / 2, 0.5, pvalue)))
    # So far out, a χ² tail's logarithm is −gain + (width / 2 − 1) log(gain) − log Γ(width / 2).
    gain = float(_gain(r_squared, df))
    return gain - (width - 1) / 2 * np.log(gain) + special.gammaln(width / 2) - special.gammaln(0.5)


def pvalue_of_gain(gain: float, df: int) -> float:
    """Return the p-value of the F test of one column with this gain."""
    return float(partial_f_pvalue(np.exp(-2 * gain / df), 1, df))
