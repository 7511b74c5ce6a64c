"""What the two models share: their data, their design, and the reading of options."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ._checks import check_choice, finite_array, listing
from ._typing import Array
from ._warnings import DataWarning, NbcregWarning, warn
from .data.dataset import Dataset
from .estimation.design import NO_COLUMNS, Design, make_design
from .estimation.options import OWN_CRITERION, FitOptions
from .estimation.problem import Problem, joined
from .report import notes


def caller_environment(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula sees, for a function that the user has called."""
    if not isinstance(eval_env, int):
        return getattr(eval_env, "namespace", eval_env)
    if eval_env < 0:
        return {}
    frame = sys._getframe(eval_env + 2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class PenalizedModel(LikelihoodModel):
    """A statsmodels model on a checked dataset."""

    _dataset: Dataset
    _design: Design
    _unpenalized: Array
    # The solver sees the response less this origin, in this unit.
    _origin, _unit = 0.0, 1.0

    def _prepare(self, dataset: Dataset, unpenalized: Any) -> None:
        wanted = NO_COLUMNS
        if unpenalized is not None:
            wanted = joined(np.array(dataset.columns("unpenalized", unpenalized), np.intp))
        design = make_design(dataset.matrix, dataset.row_weights, wanted)
        _check_finite(dataset, design)
        if not design.n_usable:
            raise ValueError(
                f"Every column is constant: {listing(dataset.names)}. Give one that varies."
            )
        redundant = np.flatnonzero(~design.usable)
        original, names = design.original, dataset.names
        dataset.notes += notes.redundant_columns(
            [names[j] for j in redundant if original[j] < 0],
            {names[j]: names[original[j]] for j in redundant if original[j] >= 0},
        )
        self._attach(dataset, design, wanted[design.usable[wanted]])
        for note in dataset.notes:
            warn(note)

    def _attach(self, dataset: Dataset, design: Design, unpenalized: Array) -> None:
        self._dataset, self._design, self._unpenalized = dataset, design, unpenalized
        # Tests are fitted lazily, so what they read must not change under them.
        dataset.matrix.flags.writeable = dataset.response.values.flags.writeable = False
        endog, exog = dataset.response.values, dataset.matrix
        if dataset.labelled:
            endog = pd.Series(endog, dataset.index, name=dataset.response.name, copy=False)
            exog = pd.DataFrame(exog, dataset.index, dataset.names, copy=False)
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(dataset.names), dataset.response.name
        self.formula = None if dataset.layout is None else dataset.layout.formula
        if dataset.layout is not None and dataset.source is not None:
            self.data.frame = dataset.source

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or the sum of their frequency weights."""
        counts = self._dataset.per_row.get("freq_weights")
        return len(self._dataset.rows) if counts is None else int(counts.sum())

    @property
    def unpenalized(self) -> list[str]:
        """The names of the columns that are never penalized."""
        return self._dataset.names_of(self._unpenalized)

    def _rows_problem(self, level: Array, threshold_weights: Array, squared: bool) -> Problem:
        offset = self._dataset.per_row.get("offset")
        return Problem(
            design=self._design,
            level=level,
            weights=self._design.weights,
            threshold_weights=threshold_weights,
            unpenalized=self._unpenalized,
            nobs=self.nobs,
            offset=None if offset is None else offset / self._unit,
            repeated="freq_weights" in self._dataset.per_row,
            squared=squared,
        )

    def _options(
        self, criterion: str | None, cov_type: str, cov_kwds: Any, **chosen: Any
    ) -> tuple[FitOptions, list[NbcregWarning]]:
        check_choice("procedure", chosen["procedure"], list(OWN_CRITERION))
        if isinstance(cov_type, str) and cov_type.upper() in ("HC0", "HC1"):
            cov_type = cov_type.upper()
        if cov_type == "nonrobust" and "weights" in self._dataset.per_row:
            cov_type = "HC1"  # The model's variance does not hold for a weighted sample.
        FitOptions(cov_type=cov_type)
        groups, remarks = self._clusters(cov_type, cov_kwds)
        criterion = OWN_CRITERION[chosen["procedure"]] if criterion is None else criterion
        return FitOptions(criterion=criterion, cov_type=cov_type, groups=groups, **chosen), remarks

    def _clusters(self, cov_type: str, cov_kwds: Any) -> tuple[Array | None, list[NbcregWarning]]:
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise ValueError("cov_kwds must be a dict, as in cov_kwds={'groups': 'firm'}.")
        for key in cov_kwds or {}:
            check_choice("a key of cov_kwds", key, ["groups"])
        groups = (cov_kwds or {}).get("groups")
        if (groups is None) == (cov_type == "cluster"):
            raise ValueError(
                "cov_type='cluster' and cov_kwds={'groups': ...} go together. Give both, with a "
                "column's name or a value for each row."
            )
        if groups is None:
            return None, []
        codes = self._dataset.clusters(groups)
        remarks: list[NbcregWarning] = []
        if codes.max() + 1 < notes.FEW_CLUSTERS:
            remarks.append(notes.few_clusters(int(codes.max()) + 1))
        if isinstance(groups, str) and groups in self._dataset.position:
            remarks.append(
                DataWarning(
                    f"groups={groups!r} is also a numeric column of the model. If it only labels "
                    f"the clusters, leave it out with '- {groups}'."
                )
            )
        return codes, remarks

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the linear index ``exog @ params``, without any offset or intercept.

        Parameters
        ----------
        params : array_like
            One slope for each column.
        exog : array_like, optional
            A design matrix; by default the model's own.

        Returns
        -------
        ndarray
            The index. For the response's own scale use the results' ``predict``.
        """
        return np.asarray(self.exog if exog is None else exog) @ finite_array("params", params)

    def loglike(self, params: Any) -> NoReturn:
        """Not available: the slopes alone do not determine the likelihood."""
        raise NotImplementedError(
            "The likelihood and its derivatives depend on more than the slopes in params. Use "
            "the results' llf, cov_params() or linear_hypothesis()."
        )

    score = hessian = information = loglike

    def __reduce__(self) -> tuple[Any, ...]:
        from ._saving import reduce

        return reduce(self)


def _check_finite(dataset: Dataset, design: Design) -> None:
    bad = np.flatnonzero(~np.isfinite(design.scale))
    if not len(bad):
        return
    for test, problem in (
        (np.isinf, "hold inf. Drop or replace those values; a logarithm of 0 is a common cause"),
        (np.isnan, "have missing values (NaN). Pass missing='drop', or fill them in"),
    ):
        if found := [j for j in bad if test(dataset.matrix[:, j]).any()]:
            raise ValueError(f"Columns {dataset.quote(found)} {problem}.")
    raise ValueError(f"Columns {dataset.quote(bad)} are too large to square. Rescale them.")
