"""A fitted model, from which every test, effect and prediction starts.

The solver works with centred and standardized columns. This module also converts its results back
into the user's units.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..controls.forms import Controls
from ..covariance.estimates import Estimates
from ..covariance.fit_error import Linearized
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

_BY_KIND: dict[str, type["Fitted"]] = {}


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted model: its data, its estimation problem and the solution.

    If the controls are not linear, `dataset` and `problem` have *derived* columns, such as splines,
    after the *given* columns that the user supplied.

    Attributes
    ----------
    dataset : Dataset
        The response and the columns, with their names.
    problem : Problem
        The standardized design, the likelihood, the covariance estimator and the options.
    reported : ReportedFit
        The estimates, with the selection path that led to them.
    warnings : list of NbcregWarning
        The warnings about this fit, which its summary repeats.
    controls : Controls
        How the controls enter. It holds the problem without derived columns.
    """

    dataset: Dataset
    problem: Problem
    reported: ReportedFit
    warnings: list[NbcregWarning]
    controls: Controls

    # The kind of the public model, for a subclass whose saved model has a kind of its own.
    model_kind: ClassVar[str | None] = None

    def __init_subclass__(cls, kind: str) -> None:
        _BY_KIND[kind] = cls

    @staticmethod
    def class_for(kind: str) -> type["Fitted"]:
        """Return the class that saves and restores the fits of a saved model of this `kind`."""
        return _BY_KIND.get(kind, Fitted)

    def showing_progress(self, progress: bool | None = None) -> AbstractContextManager[None]:
        """Return a context in which one bar counts any passes over rows that are not in memory."""
        return nullcontext()

    @property
    def fit(self) -> Fit:
        """The reported estimates, in the solver's units."""
        return self.reported.fit

    @property
    def unit(self) -> float:
        """The scale by which the likelihood divided the response."""
        return self.problem.likelihood.unit

    @cached_property
    def names(self) -> pd.Index:
        """The names of the given columns."""
        return pd.Index(self.dataset.as_given.names)

    def given(self, columns: Array) -> Array:
        """Return those of `columns` that the user supplied, leaving out derived ones."""
        return columns[columns < len(self.dataset.as_given.names)]

    def by_column(self, values: Array) -> Any:
        """Return the given columns' entries of `values`, as a Series if the data were labelled."""
        values = values[: len(self.names)]
        return pd.Series(values, self.names) if self.dataset.labelled else values

    @cached_property
    def scales(self) -> Array:
        """The divisors that standardize the design's columns, followed by the error scale's."""
        error_scale = self.problem.likelihood.error_scale
        return np.append(
            self.problem.design.scale, [] if error_scale is None else error_scale.scale
        )

    def positions(self, fit: Fit) -> Array:
        """Return the positions of a fit's parameters among the dataset's."""
        return np.concatenate([fit.columns, self.problem.scale_columns])

    def per_standard_unit(self, columns: Any) -> Array:
        """Return the factors that put standardized slopes in the user's units, uncorrected."""
        return self.unit / self.scales[columns]

    def units_of(self, fit: Fit) -> Array:
        """Return the factors that put a fit's parameters in the user's units, bias-corrected."""
        units = self.per_standard_unit(self.positions(fit))
        units[: len(fit.columns)] *= self.problem.bias_factor
        return units

    def slopes(self, fit: Fit) -> Array:
        """Return a slope for every column in the user's units, with 0 for those not in `fit`."""
        slopes = np.zeros(len(self.dataset.names))
        slopes[fit.columns] = fit.slopes * self.units_of(fit)[: len(fit.columns)]
        return slopes

    def index_origin(self, fit: Fit) -> float:
        """Return x'β at the columns' means, which the solver's index leaves out."""
        return float(self.problem.design.center[fit.columns] @ self.slopes(fit)[fit.columns])

    def cutpoints(self, fit: Fit) -> Array:
        """Return a fit's cutpoints on the scale of x'β, for columns that are not centred."""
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
        design = self.problem.design
        columns = self.fit.columns
        return (self.dataset.columns_at(columns) - design.center[columns]) / design.scale[columns]

    @cached_property
    def effects(self) -> Array:
        """The absorbed effects that go with the columns as given.

        The solver's effects go with columns from which the absorbed factors were partialled out, so
        the part of x'β that those factors explain is subtracted.
        """
        design = self.problem.design
        fit = self.fit
        assert design.absorption is not None
        index = self.raw_columns() @ fit.slopes
        effects_in_index = design.absorption.effects_of(index, design.weights)
        return design.absorption.centred(fit.effects - effects_in_index, design.weights)[0]

    def term_names(self, columns: Array) -> list[str]:
        """Return the names of these columns, or of their terms if whole terms are selected."""
        given = self.given(columns)
        derived = list(dict.fromkeys(self.dataset.names_of(np.setdiff1d(columns, given))))
        if (terms := self.problem.terms) is None:
            return self.dataset.names_of(np.sort(given)) + derived
        names = list(self.dataset.all_terms())
        return [names[t] for t in np.unique(terms.owner[given])] + derived

    @cached_property
    def dropped_named_terms(self) -> dict[str, Array]:
        """For each of `named_terms` that lost columns in the selection, the dropped columns."""
        if self.reported.path is None:
            return {}
        dropped = self.problem.design.usable.copy()
        dropped[self.fit.columns] = False
        dropped[self.reported.aliased] = False
        return {
            name: np.compress(dropped[columns], columns)
            for name, columns in self.named_terms.items()
            if dropped[columns].any()
        }

    @cached_property
    def named_terms(self) -> dict[str, list[int]]:
        """The columns of each term that the formula names explicitly, and not through a dot."""
        return self.dataset.as_given.named_terms()

    def leading_names(self, fit: Fit) -> list[str]:
        """Name the columns with the largest standardized slopes."""
        return self.dataset.names_of(fit.leading_columns)

    def strongest(self, names: Any, most: int) -> Array:
        """Return the columns in `names`, or by default the `most` with the largest slopes.

        The slopes are compared in absolute value, for standardized columns.
        """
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
        """Raise ValueError, saying that `action` is not available, unless the fit converged."""
        if self.reported.converged:
            return
        cause = fit_messages.UNCONVERGED
        if self.fit.separated:
            cause = str(fit_messages.separation(self.leading_names(self.fit)))
        raise ValueError(f"The fit did not converge, so {action} is not available. {cause}")

    @cached_property
    def linearized(self) -> Linearized:
        """The delta method at this fit."""
        return Linearized(self.problem, self.fit)

    @cached_property
    def estimates(self) -> Estimates:
        """The fit's parameters with their covariance, in its order and in the user's units."""
        estimates = self.linearized.parameters.times(self.units_of(self.fit))
        if not len(self.unidentified):
            return estimates
        return estimates.without_standard_errors(
            np.isin(self.positions(self.fit), self.unidentified)
        )

    @cached_property
    def residual_df(self) -> int:
        """The residual degrees of freedom that the results report."""
        return self.problem.residual_df(len(self.fit.columns))

    @cached_property
    def null_directions(self) -> Array:
        """The combinations of columns that are collinear with the absorbed effects, one in a row.

        Moving the slopes along such a direction changes no fitted value, because the effects make
        up for it. Each comes from regressing an aliased column on the columns in the model.
        """
        design = self.problem.design
        aliased = self.reported.aliased
        kept = self.fit.columns
        directions = np.zeros((len(aliased), len(design.scale)))
        if design.absorption is None or not len(aliased) or not len(kept):
            return directions[:0]
        both = np.concatenate([kept, aliased])
        k = len(kept)
        gram = design.correlations(both)
        loadings = np.hstack([-gram[k:, :k] @ guarded_inverse(gram[:k, :k]), np.eye(len(aliased))])
        directions[:, both] = loadings * (np.abs(loadings) > 100 * HALF_THE_DIGITS)
        # A combination that is constant as given is ordinary aliasing, and not due to the effects.
        raw = self.dataset.columns_at(both) @ (loadings / design.scale[both]).T
        return directions[raw.std(axis=0) > 100 * HALF_THE_DIGITS]

    @cached_property
    def unidentified(self) -> Array:
        """The given columns that take part in one of the `null_directions`."""
        return self.given(np.flatnonzero(self.null_directions.any(axis=0)))

    @property
    def undetermined(self) -> Undetermined:
        """The flags of the parameters that are unbounded or aliased."""
        return self.linearized.undetermined

    @cached_property
    def procedure(self) -> Procedure:
        """The procedure that selects columns for the fit and for its tests."""
        return procedure_of(self.problem)

    @cached_property
    def start(self) -> Selection:
        """The selection for the response, from which every test starts."""
        return self.procedure.start_for_tests(self.reported)

    @cached_property
    def transformation(self) -> Transformation:
        """The estimate of g, given the slopes."""
        return Transformation(self.problem, self.fit, self.dataset.cells)

    @cached_property
    def _test_forms(self) -> dict[bytes, "Fitted"]:
        """The latest result of `form_for`, by the tested columns."""
        return {}

    def form_for(self, tested: Array) -> "Fitted":
        """Return the fit in which to test these columns, where no control is derived from them.

        That is this fit itself, unless its derived columns must be rebuilt for the test.
        """
        if len(refused := self.controls.untestable(tested)):
            raise ValueError(
                "With controls= a regressor, only the columns in unpenalized= can be tested, and "
                f"not {self.dataset.quote(refused)}. Name them there, or use controls='flexible'."
            )
        if not self.controls.needs_own_fit(tested):
            return self
        if (form := self._test_forms.get(key := np.sort(tested).tobytes())) is None:
            self._test_forms.clear()  # Each holds a copy of the data, so only one is kept.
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
        return {"model": self.describe_model(self.dataset.as_given, model), "results": results}

    def to_bytes(self) -> bytes:
        """Return the fit in the public file format, for a result that stores the fit behind it."""
        return to_bytes(self.describe(self.controls.problem))

    @classmethod
    def from_bytes(cls, saved: bytes) -> "Fitted":
        """Undo `to_bytes`."""
        document = read_archive(saved)
        kind = cls.class_for(document["model"]["kind"])
        return kind.restore(*kind.restore_model(document["model"]), document["results"])

    @classmethod
    def describe_model(cls, dataset: Dataset, problem: Problem) -> dict[str, Any]:
        """Return the document of a model whose fits are of this class."""
        return describe_model(dataset, problem)

    @classmethod
    def restore_model(cls, described: dict[str, Any]) -> tuple[Dataset, Problem]:
        """Undo `describe_model`."""
        return restore_model(described)

    @classmethod
    def restore(cls, dataset: Dataset, problem: Problem, described: dict[str, Any]) -> "Fitted":
        """Return the fit of a restored model, from the "results" of `describe`."""
        return cls(*restore_fit(dataset, problem, described))
