"""Columns that stand for an unknown function of the controls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..estimation.design import NO_COLUMNS, make_design, within_matrix
from ..estimation.problem import Problem
from ..estimation.terms import Terms

# Products are of bases that are held within so many standard deviations, or a few rows would own
# them.
CLIP = 3.0


class Expansion(ABC):
    """Derived columns, which follow the design's. The `linear` columns enter none of them."""

    linear: Array

    @abstractmethod
    def fitted_values(self, matrix: Array) -> Array:
        """Return the derived columns of the fitted rows, whose design is `matrix`."""

    @abstractmethod
    def sources(self) -> list[list[Array]]:
        """Return, for each derived column, the design's columns in each of its one or two parts."""

    def of_columns(self, values: Array, which: Array) -> Array:
        """Return the derived columns `which` of any rows, from their values of `inputs`."""
        raise ValueError(
            "With controls= a regressor, only the fitted rows have a prediction, and only the "
            "unpenalized columns a marginal effect. Use controls='flexible' for the rest."
        )

    @property
    def inputs(self) -> Array:
        return NO_COLUMNS

    @property
    def learned(self) -> Array:
        """The columns that a learner predicted, which no other fit could make again."""
        return np.empty((0, 0))

    @abstractmethod
    def describe(self, selected: list[str]) -> str:
        """Say what became of the controls, given the names of the derived columns in the model."""


@dataclass(frozen=True, eq=False)
class Dictionary(Expansion):
    """Hinges and products of bases, which are `(X[:, columns] - center) @ weights`.

    Derived column k is the product of bases `first[k]` and `second[k]`. If the second is -1, it is
    the first's excess over `knots[k]`, less `tilts[k]` times that base: a hinge with no trend.
    """

    linear: Array
    columns: Array
    center: Array
    weights: Array
    first: Array
    second: Array
    knots: Array
    tilts: Array

    @property
    def inputs(self) -> Array:
        return self.columns

    def fitted_values(self, matrix: Array) -> Array:
        return self.of_columns(matrix[:, self.columns], np.arange(len(self.first)))

    def of_columns(self, values: Array, which: Array) -> Array:
        bases = self.weights.T @ (values - self.center).T
        clipped, out = bases.clip(-CLIP, CLIP), np.empty((len(values), len(which)), order="F")
        for column, k in zip(out.T, which.tolist(), strict=True):
            if self.second[k] >= 0:
                np.multiply(clipped[self.first[k]], clipped[self.second[k]], out=column)
            else:
                base = bases[self.first[k]]
                np.subtract(np.maximum(base, self.knots[k]), self.tilts[k] * base, out=column)
        return out

    def describe(self, selected: list[str]) -> str:
        if not selected:
            return "No control needed a spline or an interaction."
        splines = [name[5:-1] for name in selected if name.startswith("bend(")]
        products = [name.replace(" × ", " with ") for name in selected if " × " in name]
        return (
            f"These controls have linear splines: {', '.join(splines)}. " * bool(splines)
            + f"These interact: {'; '.join(products)}. " * bool(products)
            + "Their slopes above are only their linear parts: see plot_control()."
        )

    def sources(self) -> list[list[Array]]:
        parts = [self.columns[own != 0] for own in self.weights.T]
        return [
            [parts[a]] if b < 0 else [parts[a], parts[b]]
            for a, b in zip(self.first, self.second, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class CrossFitted(Expansion):
    """A learner's predictions of g(y) and of each linear column, each row's from other rows."""

    linear: Array
    controls: Array
    predictions: Array
    learner: str

    def fitted_values(self, matrix: Array) -> Array:
        return self.predictions

    @property
    def learned(self) -> Array:
        return self.predictions

    def describe(self, selected: list[str]) -> str:
        return f"The other columns enter through {self.learner}, cross-fitted, and have no slopes."

    def sources(self) -> list[list[Array]]:
        return [[self.controls] for _ in self.predictions.T]


def expanded(problem: Problem, derived: Array) -> Problem:
    """Return the problem with these further columns, each of them a term."""
    design, p = problem.design, len(problem.design.scale)
    own = make_design(np.asfortranarray(derived), design.weights, NO_COLUMNS)
    if design.absorption is not None:
        own = make_design(within_matrix(own, design.absorption), design.weights, NO_COLUMNS)
    matrix = np.empty((len(derived), p + derived.shape[1]), order="F")
    matrix[:, :p], matrix[:, p:] = design.matrix, own.matrix
    design = replace(
        design,
        matrix=matrix,
        center=np.append(design.center, own.center),
        scale=np.append(design.scale, own.scale),
        original=np.append(design.original, np.where(own.original < 0, -1, own.original + p)),
    )
    if (terms := problem.terms) is not None:
        added = list(np.arange(p, matrix.shape[1])[:, None])
        terms = Terms(design, terms.written + added, terms.margins + [[] for _ in added])
    covariance = type(problem.covariance)(design, problem.options)
    return replace(problem, design=design, covariance=covariance, terms=terms)
