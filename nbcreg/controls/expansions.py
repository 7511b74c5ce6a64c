"""Derived columns that are appended to the design to model an unknown function of the controls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..estimation.design import NO_COLUMNS, make_design, within_matrix
from ..estimation.problem import Problem
from ..estimation.store import ColumnStore
from ..estimation.terms import Terms

# Bases are clipped at this many standard deviations before they are multiplied. Otherwise a few
# extreme rows would determine the coefficient of the product.
CLIP = 3.0
# The value of `Dictionary.second` for a derived column that is a hinge, and not a product.
NO_SECOND_BASE = -1


class Expansion(ABC):
    """A set of derived columns, which are numbered after the columns of the design.

    Attributes
    ----------
    linear : array of int
        The tested and the unpenalized columns. No derived column is a function of these.
    """

    linear: Array

    @abstractmethod
    def fitted_values(self, matrix: ColumnStore) -> Array:
        """Return all derived columns for the fitted rows, whose design matrix is `matrix`."""

    @abstractmethod
    def sources(self) -> list[list[Array]]:
        """Return the design columns from which each derived column is computed.

        A product has two arrays of columns, one for each side. Any other derived column has one.
        """

    def of_columns(self, values: Array, which: Array) -> Array:
        """Return the derived columns numbered `which`, for any rows.

        `values` holds those rows' values of the design columns `inputs`. By default this raises,
        since an expansion need not extend beyond the fitted rows.
        """
        raise ValueError(
            "When controls= is a regressor, only the fitted rows can be predicted, and only the "
            "unpenalized columns have marginal effects. To predict new rows or to get other "
            "effects, use controls='flexible'."
        )

    @property
    def inputs(self) -> Array:
        """The design columns whose values `of_columns` needs."""
        return NO_COLUMNS

    @property
    def learned(self) -> Array:
        """The regressor's predictions, if any. Other fits reuse them, as it is not saved."""
        return np.empty((0, 0))

    @abstractmethod
    def describe(self, selected: list[str]) -> str:
        """Return the summary's note on the controls, given the selected derived columns' names."""


@dataclass(frozen=True, eq=False)
class Dictionary(Expansion):
    """Linear splines and pairwise products of *bases*, which are linear combinations of controls.

    The bases are b = (X[:, columns] - center) @ weights, each with mean 0 and variance 1. With
    i = first[k] and j = second[k], derived column k is

        clip(bᵢ) · clip(bⱼ)                   if it is a product, or
        max(bᵢ, knots[k]) - tilts[k] · bᵢ     if it is a hinge, which j = NO_SECOND_BASE marks.

    The hinges of one base make a linear spline in it.

    Attributes
    ----------
    linear : array of int
        The tested and the unpenalized columns.
    columns, center : arrays of shape (inputs,)
        The design columns that the bases use, and their means.
    weights : array of shape (inputs, bases)
        The coefficients of the bases.
    first, second, knots : arrays of shape (derived columns,)
        The bases and the knot of each derived column.
    tilts : array of shape (derived columns,)
        The slope of each hinge's regression on its base. Subtracting that trend leaves only the
        curvature, so a hinge does not compete with the linear column in the selection.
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

    def fitted_values(self, matrix: ColumnStore) -> Array:
        return self.of_columns(matrix[:, self.columns], np.arange(len(self.first)))

    def of_columns(self, values: Array, which: Array) -> Array:
        bases = self.weights.T @ (values - self.center).T
        clipped = bases.clip(-CLIP, CLIP)
        derived = np.empty((len(values), len(which)), order="F")
        for column, k in zip(derived.T, which.tolist(), strict=True):
            if self.second[k] == NO_SECOND_BASE:
                base = bases[self.first[k]]
                np.subtract(np.maximum(base, self.knots[k]), self.tilts[k] * base, out=column)
            else:
                np.multiply(clipped[self.first[k]], clipped[self.second[k]], out=column)
        return derived

    def describe(self, selected: list[str]) -> str:
        if not selected:
            return "No control needed a spline or an interaction."
        # `ExpandedDataset` names a hinge "bend(a)" and a product "a × b".
        splines = [name[len("bend(") : -1] for name in selected if name.startswith("bend(")]
        products = [name.replace(" × ", " with ") for name in selected if " × " in name]
        sentences = []
        if splines:
            sentences.append(f"These controls have linear splines: {', '.join(splines)}.")
        if products:
            sentences.append(f"These controls interact: {'; '.join(products)}.")
        sentences.append(
            "The coefficients above show only the linear part of their effects. plot_control() "
            "draws the fitted curve."
        )
        return " ".join(sentences)

    def sources(self) -> list[list[Array]]:
        base_columns = [self.columns[coefficients != 0] for coefficients in self.weights.T]
        return [
            [base_columns[i]] if j == NO_SECOND_BASE else [base_columns[i], base_columns[j]]
            for i, j in zip(self.first, self.second, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class CrossFitted(Expansion):
    """A regressor's out-of-fold predictions of g(y) and of each linear column.

    Attributes
    ----------
    linear : array of int
        The unpenalized columns.
    controls : array of int
        The design columns from which the regressor predicted.
    predictions : array of shape (observations, 1 + linear columns)
        The predictions of g(y), and then of each standardized linear column.
    learner : str
        The name of the regressor's class, for the summary.
    """

    linear: Array
    controls: Array
    predictions: Array
    learner: str

    def fitted_values(self, matrix: ColumnStore) -> Array:
        return self.predictions

    @property
    def learned(self) -> Array:
        return self.predictions

    def describe(self, selected: list[str]) -> str:
        return (
            f"The other columns enter through a cross-fitted {self.learner}, so they have no "
            "coefficients."
        )

    def sources(self) -> list[list[Array]]:
        return [[self.controls] for _ in self.predictions.T]


def append_columns(problem: Problem, derived: Array) -> Problem:
    """Return the problem with the `derived` columns appended to its design, each as its own term.

    Any fixed effects are absorbed from the new columns, as they were from the others.
    """
    design = problem.design
    n_given = len(design.scale)
    extra = make_design(np.asfortranarray(derived), design.weights, NO_COLUMNS)
    if design.absorption is not None:
        extra = make_design(within_matrix(extra, design.absorption), design.weights, NO_COLUMNS)
    matrix = ColumnStore.side_by_side([design.matrix, extra.matrix])
    # `original` holds column numbers, which must be shifted, and -1 for a constant column.
    extra_original = np.where(extra.original < 0, -1, extra.original + n_given)
    design = replace(
        design,
        matrix=matrix,
        center=np.append(design.center, extra.center),
        scale=np.append(design.scale, extra.scale),
        original=np.append(design.original, extra_original),
    )
    terms = problem.terms
    if terms is not None:
        new_terms = list(np.arange(n_given, matrix.shape[1])[:, None])
        terms = Terms(design, terms.written + new_terms, terms.margins + [[] for _ in new_terms])
    covariance = type(problem.covariance).of(design, problem.options)
    return replace(problem, design=design, covariance=covariance, terms=terms)
