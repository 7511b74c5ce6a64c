"""The fitted state of a model of Dask data, and its saved form, which holds no rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._support.warnings import NbcregWarning
from ..covariance.kinds import COVARIANCES
from ..data.dataset import Dataset
from ..data.problems import make_controls, make_terms
from ..distribution.transformation import Transformation
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.known_rows import Rows
from ..estimation.problem import Problem
from ..fitting.fitted import Fitted
from ..selection.procedures import ReportedFit
from ..storage.documents import describe_model, restore_fit, restore_model
from ..storage.migrations import Document
from . import row_support  # noqa: F401  It registers the counts of rows behind an estimate.
from .cluster_sums import SummedCluster
from .moment_rows import MomentDesign, RealTotals, RowCounts
from .summed_problem import SummedProblem
from .value_table import ValueTable


@dataclass(frozen=True, eq=False, kw_only=True)
class _CountedRows(RealTotals, Rows):
    """The weights of the moment rows, with the numbers of the real ones."""

    real: RowCounts


def with_summed_covariance(problem: Problem, name: str = "", n_clusters: int = 0) -> SummedProblem:
    """Return the problem with the covariance that its options name, for the real rows.

    Their clusters are in the column `name`. A loaded problem knows only `n_clusters`.
    """
    design, options = problem.design, problem.options
    assert isinstance(problem, SummedProblem) and isinstance(design, MomentDesign)
    rows = _CountedRows(design.weights, real=design.real)
    if options.cov_type == "cluster":
        clustered = SummedCluster(rows, options, design, problem.data, name, n_clusters)
        return replace(problem, covariance=clustered)
    return replace(problem, covariance=COVARIANCES[options.cov_type](rows, options, design))


def transformation_of(problem: SummedProblem, fit: Fit, values: ValueTable) -> Transformation:
    """Return the estimate of g, from the distributions of the response and of the fit's index."""
    rows = problem.summed_rows
    weights, totals = rows.details_at(rows.point_of(fit)).by_index.sums.T
    cells, shares, is_tied = values.cells()
    link = problem.likelihood.link
    return Transformation.of_distributions(link, cells, shares, is_tied, totals / weights, weights)


@dataclass(frozen=True, eq=False)
class PartitionedFit(Fitted, kind="boxcox of partitions"):
    """A fit whose `dataset` and `problem` hold moment rows.

    Attributes
    ----------
    g : Transformation
    values : ValueTable or None
        The response's distribution. A loaded fit has none.
    sample : Dataset or None
        Some thousands of the real rows, for checks. A loaded fit has none.
    """

    problem: SummedProblem
    g: Transformation
    values: ValueTable | None = None
    sample: Dataset | None = None

    model_kind = "boxcox"

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        problem: SummedProblem,
        reported: ReportedFit,
        warnings: list[NbcregWarning],
        values: ValueTable,
        sample: Dataset,
    ) -> "PartitionedFit":
        """Return a new fit, with its estimate of g."""
        g = transformation_of(problem, reported.fit, values)
        dataset.cells = g.cells
        controls = make_controls(dataset, problem)
        return cls(dataset, problem, reported, warnings, controls, g, values, sample)

    @property
    def transformation(self) -> Transformation:
        return self.g

    @contextmanager
    def showing_progress(self, progress: bool | None = None) -> Iterator[None]:
        with self.problem.summed_rows.source.progress.shown(progress):
            yield

    @classmethod
    def describe_model(cls, dataset: Dataset, problem: Problem) -> Document:
        design = problem.design
        assert isinstance(design, MomentDesign)
        plain = replace(
            problem,
            design=Design(**{each.name: getattr(design, each.name) for each in fields(Design)}),
        )
        real = design.real._asdict() | {"counts": design.counts}
        return describe_model(dataset, plain) | {"kind": "boxcox of partitions", "real": real}

    def describe(self, model: Problem) -> dict[str, Any]:
        document = super().describe(model)
        document["results"]["transformation"] = self.g.to_document()
        document["results"]["n_clusters"] = self.problem.covariance.n_clusters or 0
        return document

    @classmethod
    def restore_model(cls, described: Document) -> tuple[Dataset, Problem]:
        dataset, problem = restore_model(described)
        real = dict(described["real"])
        plain = replace(problem.design, counts=np.asarray(real.pop("counts")))
        design = MomentDesign.of(plain, real=RowCounts(**real))
        problem = replace(problem, design=design, terms=make_terms(dataset, design))
        return dataset, SummedProblem.of(problem, None)

    @classmethod
    def restore(cls, dataset: Dataset, problem: Problem, described: Document) -> "PartitionedFit":
        dataset, problem, reported, warnings, _ = restore_fit(dataset, problem, described)
        summed = with_summed_covariance(problem, n_clusters=described["n_clusters"])
        g = Transformation.from_document(described["transformation"])
        dataset.cells = g.cells
        return cls(dataset, summed, reported, warnings, make_controls(dataset, summed), g)
