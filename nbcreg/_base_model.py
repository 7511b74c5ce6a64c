"""What the two models share."""

from typing import Any, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ._loading import Saved, load
from ._support.checks import finite_array
from ._support.typing import Array
from .data.dataset import Dataset
from .data.frames import as_matrix
from .estimation.problem import Problem
from .storage.archive import to_bytes
from .storage.documents import describe_model


class PenalizedModel(Saved, LikelihoodModel):
    """A statsmodels model on a checked dataset."""

    def _attach(self, dataset: Dataset, problem: Problem) -> None:
        """Give the model its data and its problem, whether it was built or loaded."""
        before = set(vars(self))
        self._dataset, self._problem = dataset, problem
        # Tests are fitted lazily, so what they read must not change under them.
        endog, exog = dataset.response.values, dataset.matrix.dense("model.exog")
        exog.flags.writeable = endog.flags.writeable = False
        if dataset.labelled:
            endog = pd.Series(endog, dataset.index, name=dataset.response.name, copy=False)
            exog = pd.DataFrame(exog, dataset.index, dataset.names, copy=False)
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(dataset.names), dataset.response.name
        self.formula = dataset.formula
        if dataset.formula is not None and dataset.source is not None:
            self.data.frame = dataset.source
        self._rebuilt = {*vars(self), "_rebuilt"} - before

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
        matrix = self.exog if exog is None else as_matrix(exog, "exog")
        return matrix @ finite_array("params", params)

    def loglike(self, params: Any) -> NoReturn:
        """Not available: the slopes alone do not determine the likelihood."""
        raise NotImplementedError(
            "The likelihood and its derivatives depend on more than the slopes in params. Use "
            "the results' llf, cov_params() or linear_hypothesis()."
        )

    score = hessian = information = loglike

    def __reduce__(self) -> tuple[Any, ...]:
        document = {"model": describe_model(self._dataset, self._problem)}
        return load, (to_bytes(document),), self._subclass_state()

    def _subclass_state(self) -> tuple[type, dict[str, Any]] | None:
        """Return what a user's subclass adds to a saved file."""
        if type(self).__module__.split(".")[0] == "nbcreg":
            return None
        return type(self), {k: v for k, v in vars(self).items() if k not in self._rebuilt}

    def __setstate__(self, state: tuple[type, dict[str, Any]]) -> None:
        self.__class__ = state[0]
        self.__dict__ |= state[1]
