"""The state that every analysis starts from, and its translation into the user's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..controls.forms import Controls
from ..covariance.estimates import Estimates, Linearized
from ..covariance.sandwich import Undetermined
from ..data.dataset import Dataset
from ..data.expanded import ExpandedDataset
from ..distribution.transformation import Transformation
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.problem import Problem
from ..selection.procedures import Procedure, ReportedFit, procedure_of
from ..selection.stepwise import Selection
from ..storage.archive import read_archive, to_bytes
from ..storage.documents import describe_fit, describe_model, restore_fit, restore_model
from . import fit_messages


@dataclass(frozen=True, eq=False)
class Fitted:
    """A dataset, its problem, the estimate, and the warnings about it.

    If the controls are not linear, the first two have derived columns after those of `names`, and
    `controls` holds the problem without them.
    """

    dataset: Dataset
    problem: Problem
    reported: ReportedFit
    warnings: list[NbcregWarning]
    controls: Controls

    @property
    def fit(self) -> Fit:
        return self.reported.fit

    @property
    def unit(self) -> float:
        return self.problem.likelihood.unit

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.dataset.as_given.names)

    def given(self, columns: Array) -> Array:
        """Leave out the derived columns."""
        return columns[columns < len(self.dataset.as_given.names)]

    def by_column(self, values: Array) -> Any:
        values = values[: len(self.names)]
        return pd.Series(values, self.names) if self.dataset.labelled else values

    @cached_property
    def scales(self) -> Array:
        """Of the design's columns, and then of the error scale's."""
        error_scale = self.problem.likelihood.error_scale
        return np.append(
            self.problem.design.scale, [] if error_scale is None else error_scale.scale
        )

    def positions(self, fit: Fit) -> Array:
        """Return the positions of a fit's parameters among the dataset's."""
        return np.concatenate([fit.columns, self.problem.scale_columns])

    def per_standard_unit(self, columns: Any) -> Array:
        """Return what turns the solver's slopes of `columns` into the user's, uncorrected."""
        return self.unit / self.scales[columns]

    def units_of(self, fit: Fit) -> Array:
        """Return what turns a fit's parameters into the user's."""
        units = self.per_standard_unit(self.positions(fit))
        units[: len(fit.columns)] *= self.problem.bias_factor
        return units

    def slopes(self, fit: Fit) -> Array:
        slopes = np.zeros(len(self.dataset.names))
        slopes[fit.columns] = fit.slopes * self.units_of(fit)[: len(fit.columns)]
        return slopes

    def index_origin(self, fit: Fit) -> float:
        """Return x'β at the columns' means, which the solver's index leaves out."""
        return float(self.problem.design.center[fit.columns] @ self.slopes(fit)[fit.columns])

    def cutpoints(self, fit: Fit) -> Array:
        return (
            fit.cutpoints * self.problem.unit
            + self.index_origin(fit)
            - self.problem.likelihood.origin
        )

    def on_latent_scale(self, values: Array) -> Array:
        """Return values of the solver's index, or of its g, on the scale of x'β."""
        return values * self.problem.unit + self.index_origin(self.fit)

    def raw_columns(self) -> Array:
        """Return the fit's columns, standardized, but with any absorbed effects left in."""
        design, columns = self.problem.design, self.fit.columns
        return (self.dataset.columns_at(columns) - design.center[columns]) / design.scale[columns]

    @cached_property
    def effects(self) -> Array:
        """The absorbed effects beside the columns as given, and not less their own effects."""
        design, fit = self.problem.design, self.fit
        assert design.absorption is not None
        raw = self.raw_columns() @ fit.slopes
        taken = design.absorption.effects_of(raw, design.weights)
        return design.absorption.centred(fit.effects - taken, design.weights)[0]

    def term_names(self, columns: Array) -> list[str]:
        """Name the terms that have columns among these, if terms are selected; else the columns."""
        own = self.given(columns)
        derived = list(dict.fromkeys(self.dataset.names_of(np.setdiff1d(columns, own))))
        if (terms := self.problem.terms) is None:
            return self.dataset.names_of(np.sort(own)) + derived
        names = list(self.dataset.all_terms())
        return [names[t] for t in np.unique(terms.owner[own])] + derived

    @cached_property
    def dropped_named_terms(self) -> dict[str, Array]:
        """The columns that the selection dropped of each term which the formula names by hand."""
        if self.reported.path is None:
            return {}
        dropped = self.problem.design.usable.copy()
        dropped[self.fit.columns] = dropped[self.reported.aliased] = False
        named = self.named_terms.items()
        return {name: np.compress(dropped[own], own) for name, own in named if dropped[own].any()}

    @cached_property
    def named_terms(self) -> dict[str, list[int]]:
        return self.dataset.as_given.named_terms()

    def leading_names(self, fit: Fit) -> list[str]:
        """Name the columns with the largest standardized slopes."""
        return self.dataset.names_of(fit.leading_columns)

    def strongest(self, names: Any, most: int) -> Array:
        """Return the named columns, or else those of the largest standardized slopes."""
        fit = self.fit
        if names is None:
            order = fit.columns[np.argsort(-np.abs(fit.slopes))]
            return np.sort(self.given(order)[:most])
        columns = np.array(self.dataset.columns("names", names), np.intp)
        if len(dropped := columns[~np.isin(columns, fit.columns)]):
            raise ValueError(
                f"names has {self.dataset.quote(dropped)}, which the fit dropped. Keep such "
                "columns with unpenalized=, or see test_each()."
            )
        return columns

    def require_convergence(self, action: str) -> None:
        if not self.reported.converged:
            cause = (
                fit_messages.separation(self.leading_names(self.fit))
                if self.fit.separated
                else None
            )
            raise ValueError(
                f"The fit did not converge, so {action} is not available. "
                f"{cause or fit_messages.UNCONVERGED}"
            )

    @cached_property
    def linearized(self) -> Linearized:
        return Linearized(self.problem, self.fit)

    @cached_property
    def estimates(self) -> Estimates:
        """Of the fit's parameters, in its order and in the user's units."""
        estimates = self.linearized.parameters.times(self.units_of(self.fit))
        if not len(self.unidentified):
            return estimates
        return estimates.without_standard_errors(
            np.isin(self.positions(self.fit), self.unidentified)
        )

    @cached_property
    def null_directions(self) -> Array:
        """Rows of slopes that only the absorbed effects make up for. The data cannot tell them."""
        design, aliased, kept = self.problem.design, self.reported.aliased, self.fit.columns
        directions = np.zeros((len(aliased), len(design.scale)))
        if design.absorption is None or not len(aliased) or not len(kept):
            return directions[:0]
        both, k = np.concatenate([kept, aliased]), len(kept)
        gram = design.correlations(both)
        loadings = np.hstack([-gram[k:, :k] @ guarded_inverse(gram[:k, :k]), np.eye(len(aliased))])
        directions[:, both] = loadings * (np.abs(loadings) > 100 * HALF_THE_DIGITS)
        raw = self.dataset.columns_at(both) @ (loadings / design.scale[both]).T
        return directions[raw.std(axis=0) > 100 * HALF_THE_DIGITS]

    @cached_property
    def unidentified(self) -> Array:
        return self.given(np.flatnonzero(self.null_directions.any(axis=0)))

    @property
    def undetermined(self) -> Undetermined:
        return self.linearized.undetermined

    @cached_property
    def procedure(self) -> Procedure:
        return procedure_of(self.problem)

    @cached_property
    def start(self) -> Selection:
        return self.procedure.start_for_tests(self.reported)

    @cached_property
    def transformation(self) -> Transformation:
        return Transformation(self.problem, self.fit, self.dataset.cells)

    @cached_property
    def _test_forms(self) -> dict[bytes, "Fitted"]:
        return {}

    def form_for(self, tested: Array) -> "Fitted":
        """Return the state in which to test these columns: one that derives nothing from them."""
        if len(refused := self.controls.untestable(tested)):
            raise ValueError(
                "With controls= a regressor, only the columns in unpenalized= can be tested, and "
                f"not {self.dataset.quote(refused)}. Name them there, or use controls='flexible'."
            )
        if not self.controls.needs_own_fit(tested):
            return self
        if (form := self._test_forms.get(key := np.sort(tested).tobytes())) is None:
            self._test_forms.clear()  # Each holds a design.
            problem, reported, expansion = self.controls.fit(tested=np.sort(tested))
            dataset = ExpandedDataset.of(self.dataset.as_given, expansion)
            form = self._test_forms[key] = Fitted(dataset, problem, reported, [], self.controls)
        return form

    def describe(self, model: Problem) -> dict[str, Any]:
        """Return the document to save, given the problem of the model before this fit."""
        results = describe_fit(
            self.dataset,
            self.controls.problem,
            self.reported,
            self.warnings,
            self.problem.bias_factor,
        )
        return {"model": describe_model(self.dataset.as_given, model), "results": results}

    def to_bytes(self) -> bytes:
        """Return the fit in the public file format, for a result that stores the fit behind it."""
        return to_bytes(self.describe(self.controls.problem))

    @classmethod
    def from_bytes(cls, saved: bytes) -> "Fitted":
        """Undo `to_bytes`."""
        document = read_archive(saved)
        return cls(*restore_fit(*restore_model(document["model"]), document["results"]))
