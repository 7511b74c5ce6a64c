"""The controls that are examined for what they say of a treatment's assignment."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._support.tolerances import TINY
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.frames import as_numbers
from ...estimation.design import NO_COLUMNS
from ...estimation.store import ColumnStore
from .covariates import UNNAMED
from .sample import Sample

# A pattern in the assignment is taken for the design if chance would give it, among all of the
# terms that could have shown it, in less than this share of the samples.
_CHANCE = 0.05
# The terms that are most correlated with the assignment are screened, and of these so many of each
# kind are examined. That keeps the search over pairs cheaper than one fit.
MOST_SCREENED = 100
MOST_EXAMINED = 12


@dataclass(frozen=True, eq=False)
class Control:
    """A factor, a 0/1 column or a number among the controls.

    Attributes
    ----------
    name : str
    codes : ndarray of shape (n,)
        Each row's level, numbered from 0. A number's levels are its values in ascending order.
    columns : ndarray of int
        Its columns among the covariates. An absorbed factor has none.
    numbers : ndarray of shape (levels,) or None
        A number's distinct values. It is None for a factor.
    """

    name: str
    codes: Array
    columns: Array
    numbers: Array | None = None

    @property
    def n_levels(self) -> int:
        """The number of distinct values."""
        return int(self.codes.max()) + 1

    @property
    def is_factor(self) -> bool:
        """Whether each level has an effect of its own, unlike a year that enters as a trend."""
        return self.numbers is None

    @property
    def is_absorbed(self) -> bool:
        """Whether it stands after the formula's bar."""
        return self.is_factor and not len(self.columns)


def least_surprise(sample: Sample, n_terms_in_pattern: int = 1) -> float:
    """Return the −log P beyond which a pattern among the controls is not put down to chance.

    A pattern in k = `n_terms_in_pattern` of the T terms and absorbed factors could have arisen in
    C(T, k) ways. So Bonferroni's limit at the level α = `_CHANCE` is log(C(T, k) / α).
    """
    n_terms = len(sample.covariates.terms) + sample.absorbed_codes.shape[1]
    return math.log(max(math.comb(n_terms, n_terms_in_pattern), 1) / _CHANCE)


def _association(sample: Sample) -> Array:
    """Return each covariate's largest absolute correlation with a column of the assignment.

    This ranks the covariates, so that the search for those that determine the assignment can be
    limited to the likeliest. The assignment is the treatment, or the instrument if there is one.
    Only its `main` columns count, and not its interactions. Rows are unweighted. The result has
    shape (p,), and is 0 for a constant covariate.
    """
    matrix = sample.covariates.matrix
    assigned = sample.assigned.columns[:, sample.assigned.main]
    assigned = (assigned - assigned.mean(axis=0)) / np.maximum(assigned.std(axis=0), TINY)
    deviations = np.sqrt(matrix.moments(np.ones(len(matrix)))[1]) * matrix.varies()
    products = np.abs(assigned.T @ matrix).max(axis=0, initial=0) / len(matrix)
    return np.divide(products, deviations, out=np.zeros(len(products)), where=deviations > 0)


def leading_terms(sample: Sample) -> dict[str, Array]:
    """Return the `MOST_SCREENED` terms most correlated with the assignment, from the most.

    The result maps a term's name to its covariate columns. Terms are ranked by the sum of their
    columns' squared correlations with the treatment, or with the instrument if there is one. Added
    columns that stand for no variable of the user's are left out.
    """
    covariates = sample.covariates
    squares = _association(sample) ** 2
    terms = [term for term in covariates.terms.items() if not term[0].startswith(UNNAMED)]
    return dict(sorted(terms, key=lambda term: -squares[term[1]].sum())[:MOST_SCREENED])


def examined_controls(sample: Sample, terms: dict[str, Array], dataset: Dataset) -> list[Control]:
    """Return the controls to search for a rule that determines the treatment, or its instrument.

    Such a rule, like a cutoff in age or a policy's states and years, leaves no comparable treated
    and untreated rows, and so changes how the effect is identified. Each `Control` has a name, the
    rows' (n,) level numbers, and its columns among the covariates.

    The list has the absorbed factors, and then the first `MOST_EXAMINED` each of the factors, the
    0/1 columns and the numeric variables in `terms`. That maps names to covariate columns, from the
    term most correlated with the treatment or instrument. A term such as bs(age) stands for the
    numeric variables from which it is made. So does an interaction such as d:age of the treatment
    or the instrument.
    """
    covariates = sample.covariates
    absorbed = [
        Control(name, codes, columns=NO_COLUMNS)
        for name, codes in zip(
            dataset.absorbed.names if dataset.absorbed else [], sample.absorbed_codes.T, strict=True
        )
    ]
    factors: list[Control] = []
    dummies: list[Control] = []
    # Collect the design columns in which to look for numeric variables. The treatment's columns
    # other than its `main` ones are its interactions.
    numeric_positions = np.delete(sample.treatment.positions, sample.treatment.main).tolist()
    if sample.instrument is not None:
        numeric_positions += sample.instrument.positions.tolist()
    for name, columns in terms.items():
        codes = levels_of_dummies(covariates.matrix.take(columns=columns))
        if codes is None:
            # The term is no factor. `sources` has the design's positions of the first covariates,
            # which are the formula's own. The later ones have none.
            numeric_positions += covariates.sources[
                columns[columns < len(covariates.sources)]
            ].tolist()
        elif codes.any():  # The factor has more than one level.
            (dummies if len(columns) == 1 else factors).append(Control(name, codes, columns))
    # Interactions, the terms with lower-order terms (`margins`), come last. So a search names the
    # variables rather than their products.
    is_interaction = dict(zip(covariates.terms, map(bool, covariates.margins), strict=True))
    in_formula = factors[:MOST_EXAMINED] + dummies[:MOST_EXAMINED]
    in_formula.sort(key=lambda control: is_interaction[control.name])
    return absorbed + in_formula + _numbers(sample, numeric_positions, dataset)


def levels_of_dummies(columns: ColumnStore) -> Array | None:
    """Recover a factor from a term's (n, k) columns: return the rows' levels (n,), or None.

    The levels are numbered from 0. With them the factor can be absorbed as fixed effects, or the
    treatment compared within its levels, however it was coded. The columns count as a factor if
    they have at most k + 1 distinct rows, since k slopes and an intercept can give so many an
    effect each. Otherwise the result is None.
    """
    least, greatest = columns.extremes()
    # Irrational multiples give different rows different sums.
    multiples = np.sqrt(np.arange(len(least)) + np.pi) / np.where(
        least < greatest, greatest - least, 1
    )
    codes, levels = pd.factorize(columns @ multiples)
    return codes if len(levels) <= columns.shape[1] + 1 else None


def _numbers(sample: Sample, positions: list[int], dataset: Dataset) -> list[Control]:
    """Return the numeric variables at whose cutoffs the treatment or instrument might switch.

    These candidates for a discontinuity's running variable are the first `MOST_EXAMINED` that enter
    the design's columns at `positions`. A variable counts if it is finite, has more than two
    values, and is not coded as a factor. The treatment and the instrument do not count, nor do the
    columns that the user `computed` from them beforehand, such as a square.

    Each result has the rows' (n,) ranks as `codes`, its columns among the covariates, and its
    sorted distinct values as `numbers`.
    """
    variables_in: dict[int, list[str]] = {}
    for name, columns in dataset.variable_columns().items():
        for position in columns:
            variables_in.setdefault(position, []).append(name)
    names = dict.fromkeys(name for position in positions for name in variables_in.get(position, []))
    assigned = [sample.treatment, sample.assigned]
    excluded = {dataset.names[j] for part in assigned for j in part.computed}
    excluded |= {part.name for part in assigned}
    numbers = []
    for name in (name for name in names if name not in excluded):
        variable = dataset.variable(name)
        if variable.levels or (values := as_numbers(variable.values)) is None:
            continue
        distinct, codes = np.unique(values, return_inverse=True)
        if len(distinct) > 2 and np.isfinite(distinct).all():
            places = np.array(sample.covariates.variables.get(name, []), np.intp)
            numbers.append(Control(name, codes, columns=places, numbers=distinct))
        if len(numbers) == MOST_EXAMINED:
            break
    return numbers
