"""What results say about themselves: the warnings of a new fit, and the summary."""

import numpy as np
import pandas as pd
from scipy import stats

from ._base_results import FittedResults
from ._checks import check_probability
from ._warnings import ConvergenceWarning, NbcregWarning, warn
from .inference.sandwich import guarded_inverse
from .inference.statistics import is_crowded
from .report import notes
from .report.tables import Displayed, Grid, Report, coefficient_frame


class SummarizedResults(Displayed, FittedResults):
    """Results with a summary."""

    _title: str

    def _diagnose(self) -> None:
        """Record and issue the warnings about a new fit."""
        fit, names_of, found = self._fit, self._dataset.names_of, self._remarks
        if len(self._reported.aliased):
            found.append(notes.aliased_columns(names_of(self._reported.aliased)))
        if fit.separated:
            found.append(notes.separation(self._leading_names(fit)))
        else:
            undetermined = self._sandwich.unbounded | self._sandwich.aliased
            if undetermined.any():
                found.append(notes.unbounded(names_of(fit.columns[undetermined])))
            if not self.converged:
                found.append(ConvergenceWarning(notes.UNCONVERGED))
            found += self._near_leak()
        if is_crowded(self._problem, len(fit.columns)):
            found.append(notes.crowded(len(fit.columns), self._problem.informative_nobs))
        for warning in found:
            warn(warning)

    def _near_leak(self) -> list[NbcregWarning]:
        # A probit's loss on 19 thresholds is 0.1 when the columns explain 97% of the variance.
        if self._fit.loss > 0.1 or not len(self._fit.columns):
            return []
        column = self._fit.columns[np.abs(self._fit.slopes).argmax()]
        correlation = stats.spearmanr(self.model.exog[:, column], self.model.endog)[0]
        leaks = abs(correlation) > 0.999
        return [notes.near_leak(self._dataset.names[column], correlation)] if leaks else []

    def _model_settings(self) -> dict[str, object]:
        raise NotImplementedError

    def _settings(self) -> dict[str, object]:
        options, dataset = self._options, self._dataset
        settings: dict[str, object] = {
            "Dep. Variable": dataset.response.name,
            "No. Observations": self.nobs,
            "Rows dropped (missing)": dataset.n_missing,
            "Columns": len(dataset.names),
            "Columns in the model": self.df_model,
            **self._model_settings(),
            "Penalty": options.penalty or "none",
        }
        if options.penalty:
            fixed = options.grid is not None and len(options.grid) == 1
            settings["Procedure"] = options.procedure
            settings["Criterion"] = "fixed lambda" if fixed else options.criterion
            settings["Lambda"] = f"{self.lam:.4g}"
        settings["Covariance Type"] = options.cov_type
        if options.groups is not None:
            settings["Clusters"] = options.groups.max() + 1
        if dataset.per_row:
            settings["Fitted with"] = ", ".join(dataset.per_row)
        return settings | {"Converged": self.converged}

    def _summary_notes(self) -> list[str]:
        options, columns = self._options, self._fit.columns
        text = list(self._scale_notes)
        if options.penalty:
            dropped = self._problem.design.n_usable - len(columns) - len(self._reported.aliased)
            text += notes.selection(dropped, self.model.unpenalized, options.procedure)
            text += [notes.PUBLISHED] if options.procedure == "published" else []
        inflation = guarded_inverse(self._problem.design.correlations(columns)).diagonal()
        if (inflation > 1e3).any():
            text.append(str(notes.collinear(self._dataset.names_of(columns[inflation > 1e3]))))
        return text + [str(warning) for warning in (*self._remarks, *self._dataset.notes)]

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Summarize the settings and the columns in the model.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            A name for each column, dropped ones included.
        title : str, optional
            A title.
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        check_probability("alpha", alpha)
        if xname is not None and len(xname) != len(self._names):
            raise ValueError(f"xname must have a name for each of the {len(self._names)} columns.")
        columns = np.sort(self._fit.columns)
        names = (self._names if xname is None else pd.Index(xname))[columns]
        estimates, errors = np.asarray(self.params)[columns], np.asarray(self.bse)[columns]
        settings = self._settings() | ({"Dep. Variable": yname} if yname else {})
        table = Grid.of_frame(coefficient_frame(estimates, errors, names, alpha), ["P>|z|"])
        return Report(
            title or self._title, [Grid.of_settings(settings), table], self._summary_notes()
        )
