"""What the two models share."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from ._loading import Saved, load
from ._support.checks import finite_array
from ._support.typing import Array
from .data.dataset import Dataset
from .data.frames import as_matrix
from .estimation.blocks import Dense
from .estimation.problem import Problem
from .fitting.fitted import Fitted
from .partitions.partitioned_fit import PartitionedFit
from .storage.archive import to_bytes


class _Data(ModelData):
    """statsmodels' record of a model's data, which makes the design dense only if it is read."""

    _dataset: Dataset

    @classmethod
    def of(cls, record: ModelData, dataset: Dataset) -> "_Data":
        """Return the record of `dataset`, given statsmodels' `record` of its response alone."""
        data = cls.__new__(cls)
        data.__dict__ = vars(record) | {"_dataset": dataset}
        del data.exog, data.orig_exog
        data.xnames, data.ynames = list(dataset.names), dataset.response.name
        return data

    @cached_property
    def exog(self) -> Array:
        matrix = self._dataset.matrix
        if all(isinstance(block, Dense) for block in matrix.blocks):
            matrix = replace(matrix, memory_limit=math.inf)  # It was given as a dense matrix.
        values = matrix.dense("model.exog").view()
        values.flags.writeable = False
        return values

    @cached_property
    def orig_exog(self) -> Any:
        dataset = self._dataset
        if not dataset.labelled:
            return self.exog
        return pd.DataFrame(self.exog, dataset.index, dataset.names, copy=False)

    @property
    def row_labels(self) -> pd.Index | None:
        return self._dataset.index if self._dataset.labelled else None


class _LabelledData(_Data, PandasData):
    """The same record, for data with pandas labels."""


class PenalizedModel(Saved, LikelihoodModel):
    """A statsmodels model on a checked dataset."""

    data: Any

    def _attach(self, dataset: Dataset, problem: Problem) -> None:
        """Give the model its data and its problem, whether it was built or loaded."""
        before = set(vars(self))
        self._dataset, self._problem = dataset, problem
        # Tests are fitted lazily, so what they read must not change under them.
        endog = dataset.response.values
        endog.flags.writeable = False
        if dataset.labelled:
            endog = pd.Series(endog, dataset.index, name=dataset.response.name, copy=False)
        LikelihoodModel.__init__(self, endog, None, hasconst=False)
        del self.exog
        self.data = (_LabelledData if dataset.labelled else _Data).of(self.data, dataset)
        self.formula = dataset.formula
        if dataset.formula is not None and dataset.source is not None:
            self.data.frame = dataset.source
        if not problem.in_memory:  # As after statsmodels' remove_data.
            self.__dict__ |= {"endog": None, "exog": None}
            self.data.__dict__ |= dict.fromkeys(["endog", "exog", "orig_endog", "orig_exog"])
        self._rebuilt = {*vars(self), "_rebuilt", "exog"} - before | {"_partitioned"}

    @cached_property
    def exog(self) -> Array:
        """The design matrix, as a read-only array of doubles.

        Columns that are stored more compactly are made dense when this is first read, which
        ``memory_limit`` must allow. Nothing in the package itself reads it.
        """
        return self.data.exog

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or the sum of their frequency weights."""
        return self._problem.nobs

    @property
    def unpenalized(self) -> list[str]:
        """The names of the columns that are never penalized."""
        return self._dataset.names_of(self._problem.unpenalized)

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
        slopes = finite_array("params", params)
        if exog is not None:
            return (exog if issparse(exog) else as_matrix(exog, "exog")) @ slopes
        self._problem.require_rows("The model's predict() without exog")
        matrix = self._dataset.matrix
        if slopes.shape[:1] != matrix.shape[1:]:
            raise ValueError(f"params must have a slope for each of the {matrix.shape[1]} columns.")
        if slopes.ndim == 1:
            return matrix @ slopes
        return np.column_stack([matrix @ column for column in slopes.T])

    def loglike(self, params: Any) -> NoReturn:
        """Not available: the slopes alone do not determine the likelihood."""
        raise NotImplementedError(
            "The likelihood and its derivatives depend on more than the slopes in params. Use "
            "the results' llf, cov_params() or linear_hypothesis()."
        )

    score = hessian = information = loglike

    def __reduce__(self) -> tuple[Any, ...]:
        state = Fitted if self._problem.in_memory else PartitionedFit
        document = {"model": state.describe_model(self._dataset, self._problem)}
        return load, (to_bytes(document),), self._subclass_state()

    def _subclass_state(self) -> tuple[type, dict[str, Any]] | None:
        """Return what a user's subclass adds to a saved file."""
        if type(self).__module__.split(".")[0] == "nbcreg":
            return None
        return type(self), {k: v for k, v in vars(self).items() if k not in self._rebuilt}

    def __setstate__(self, state: tuple[type, dict[str, Any]]) -> None:
        self.__class__ = state[0]
        self.__dict__ |= state[1]
