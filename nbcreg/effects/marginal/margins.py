"""Average marginal effects: which are asked for, their errors, and what must be said of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_choice, check_count, listing, suggestion
from ..._support.parallel import Workers
from ..._support.typing import Array
from ..._support.warnings import InferenceWarning, NbcregWarning, warn
from ...covariance.estimates import Estimates
from ...covariance.kinds import for_averages
from ...covariance.null_laws import two_sided
from ...data.frames import as_numbers
from ...estimation.dependence import DegreesOfFreedom
from ...fitting import fit_messages
from ...fitting.concerns import cluster_concerns
from ...fitting.fitted import Fitted
from ...fitting.identification import unidentified_variables
from .. import effect_messages
from ..adoption import staggered_concerns
from ..effect_table import About, EffectTable, Key, functional_keys
from ..estimands import Functional, Logarithm
from ..requested import read_functionals
from ..subgroups import read_subgroups
from . import marginal_messages
from .averages import FittedRows, Margin
from .bootstrap import MOST_REPLICATIONS, bootstrap
from .changes import Changes, held_values
from .influence import Influence
from .residual_check import ResidualCheck

# The residuals contradict an effect if their correction is significant at this familywise level,
# and at least this share of it. benchmarks/margins.py counts the warnings where the model is true.
_CHECK_LEVEL, _MATERIAL_SHARE = 0.025, 0.1


class MarginalEffects(EffectTable):
    """The model's own average effects, from ``get_margeff``.

    Attributes
    ----------
    margeff : Series
        The effects, by variable or level. ``params`` is the same.
    margeff_se : Series
        Their standard errors; NaN where no column of the variable is in the model.
    """

    _title, _heading = "Average Marginal Effects", "dy/dx"

    def __init__(self, estimates: Estimates, keys: list[Key], about: About, method: str) -> None:
        self._hold(estimates, keys, about)
        self._heading = f"{method[:2]}/{method[2:]}"
        self.margeff, self.margeff_se = self.params, self.bse

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Array:
        """Return intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        simultaneous : bool, default False
            Whether all intervals are to cover at once.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each effect.
        """
        return self._limits(alpha, simultaneous)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a frame, under the column names that statsmodels uses.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
        """
        names = [self._heading, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self.tidy(alpha).set_axis(names, axis=1).rename_axis(None)


@dataclass(frozen=True)
class MarginArguments:
    """Those of `get_margeff` that say which effects are wanted."""

    variables: Any
    which: str
    q: Any
    y: Any
    dummy: bool
    at: str
    atexog: Any
    by: Any
    method: str


class _Margins:
    """Yields the margins one at a time, since each may hold a matrix, and takes notes on them."""

    def __init__(self, fitted: Fitted, asked: MarginArguments) -> None:
        check_choice("method", asked.method, ["dydx", "eydx", "dyex", "eyex"])
        if asked.dummy not in (True, False):
            raise ValueError(f"dummy must be True or False, not {asked.dummy!r}.")
        self._fitted, self._asked, dataset = fitted, asked, fitted.dataset
        self.functionals = read_functionals(asked.which, asked.q, asked.y, dataset.response)
        if asked.method.startswith("ey"):
            if self.functionals[0].is_index:
                raise ValueError(
                    f"method={asked.method!r} and which='linear' cannot go together: the index "
                    "has no origin. Use method='dydx' or 'dyex'."
                )
            self.functionals = list[Functional](map(Logarithm, self.functionals))
        self._settings = held_values(fitted, asked.at, asked.atexog)
        self._groups = read_subgroups(dataset, asked.by)
        share = dataset.absorbed.moving_share if dataset.absorbed else 1.0
        if share < 1 and (asked.by is not None or asked.method.startswith("ey")):
            raise ValueError(marginal_messages.STILL_ROWS_REFUSED)
        self.rows = FittedRows(fitted.problem, fitted.fit, dataset.cells, share)
        self._check = ResidualCheck(self.rows, dataset.response.values)
        self.names: list[str] = []
        self.keys: list[Key] = []
        self.unidentified: list[bool] = []
        self.binary: dict[str, None] = {}
        self.checked: list[tuple[str, float, float, float]] = []

    def _variables(self, changes: Changes) -> list[str]:
        given, absorbed = self._asked.variables, self._fitted.dataset.absorbed
        if given is None:
            return changes.in_the_model
        for name in (names := list(dict.fromkeys([given] if isinstance(given, str) else given))):
            if absorbed and name not in changes.variables and name in absorbed.names:
                raise ValueError(
                    f"variables names {name!r}, which is absorbed. See fixed_effects, or compare "
                    "calls of predict()."
                )
            if name not in changes.variables:
                raise ValueError(
                    f"variables names {name!r}, which is not a variable of the model."
                    + suggestion(name, changes.variables)
                )
        return names

    def __iter__(self) -> Iterator[Margin]:
        asked, targets = self._asked, functional_keys(self._asked.q, self._asked.y)
        for held, listed in self._settings:
            changes = Changes(self._fitted, held)
            self.names = names = self._variables(changes)
            unidentified = unidentified_variables(self._fitted, names)
            for name in names:
                for label, change in changes.of(name, asked.dummy, asked.method.endswith("ex")):
                    if change.start is None and _is_binary(changes.values(name)):
                        self.binary[name] = None
                    for functional, target in zip(self.functionals, targets, strict=True):
                        margin = Margin(functional, change, changes.origin)
                        if name not in unidentified:
                            self._check_residuals(margin, Key(label, target).label)
                        for group, rows in self._groups:
                            within = target | group | {key: held[key] for key in listed}
                            self.keys.append(Key(label, within))
                            self.unidentified.append(name in unidentified)
                            yield replace(margin, rows=rows)

    def _check_residuals(self, margin: Margin, label: str) -> None:
        if margin.change.matters and self._fitted.dataset.cells.are_exact:
            margin = replace(margin, origin=None)
            correction, error = self._check.correction(margin)
            suspect = two_sided(np.array(correction / error), np.inf) < _CHECK_LEVEL
            effect = self.rows.average(margin) if suspect and not self._settings[0][0] else np.nan
            self.checked.append((label, effect, correction, error))

    def contradicted(self) -> list[NbcregWarning]:
        df = (self._fitted.problem.covariance.n_clusters or np.inf) - 1
        found = {
            label: (effect, effect + correction)
            for label, effect, correction, error in self.checked
            if two_sided(np.array(correction / error), df) < _CHECK_LEVEL / len(self.checked)
            and abs(correction) > _MATERIAL_SHARE * abs(effect)
        }
        return [marginal_messages.contradicted(found)] if found else []


def _is_binary(values: pd.Series) -> bool:
    numbers = as_numbers(values)
    return numbers is not None and bool(((numbers == 0) | (numbers == 1)).all())


def _resampled(
    fitted: Fitted, margins: _Margins, replications: int, seed: int, workers: Workers
) -> tuple[Estimates, list[NbcregWarning]]:
    """The influence functions still say which effects have an error, and on what it rests."""
    listed, found = list(margins), list[NbcregWarning]()
    analytic = Influence(margins.rows, fitted.linearized).estimates(listed)
    _require_identified(margins, analytic)
    draws = pd.DataFrame(bootstrap(margins.rows, listed, replications, seed, workers))
    if failed := int(draws.isna().any(axis=1).sum()):
        found.append(marginal_messages.failed_resamples(failed, replications))
    if fault := fitted.problem.covariance.resampling_fault:
        found.append(marginal_messages.resampling_fault(fault))
    resampled = replace(analytic, covariance=draws.cov().to_numpy())
    return resampled.without_errors(np.isnan(analytic.errors)), found


def _require_identified(margins: _Margins, estimates: Estimates) -> None:
    if np.isnan(estimates.values).any():
        raise ValueError(
            f"The effect on the {margins.functionals[0].label} is not available. "
            f"{effect_messages.unidentified(margins.rows.g.cells)}"
        )


def average_effects(
    fitted: Fitted,
    variables: Any,
    which: str,
    *,
    q: Any,
    y: Any,
    dummy: bool,
    at: str,
    atexog: Any,
    by: Any,
    method: str,
    replications: int | None,
    seed: int,
    workers: Workers,
) -> MarginalEffects:
    asked = MarginArguments(variables, which, q, y, dummy, at, atexog, by, method)
    if replications is not None:
        check_count("replications", replications, least=2, most=MOST_REPLICATIONS)
    check_count("seed", seed, least=0)
    margins = _Margins(fitted, asked)
    fitted.require_convergence("get_margeff")
    label = margins.functionals[0].label if len(margins.functionals) == 1 else asked.which
    settings: dict[str, object] = {"Effect on": label, "At": asked.at}
    found: list[NbcregWarning] = []
    if replications is None:
        estimates = Influence(margins.rows, fitted.linearized).estimates(margins)
        _require_identified(margins, estimates)
        settings["Standard errors"] = "influence functions"
    else:
        estimates, found = _resampled(fitted, margins, replications, seed, workers)
        resampled = "clusters" if for_averages(fitted.problem).n_clusters else "rows"
        settings |= {"Resamples": replications, "Resampled": resampled}
    unidentified, labels = np.array(margins.unidentified, bool), [k.label for k in margins.keys]
    idle = np.isnan(estimates.errors) & ~unidentified
    estimates = replace(
        estimates.without_errors(unidentified),
        values=np.where(unidentified, np.nan, estimates.values),
        degrees=[
            DegreesOfFreedom() if gone else own
            for gone, own in zip(idle | unidentified, estimates.degrees, strict=True)
        ],
    )
    text = marginal_messages.of_margins(
        fitted.dataset, margins.functionals[0], list(margins.binary)
    )
    if dropped := np.compress(idle & (estimates.values == 0), labels).tolist():
        text.append(
            f"{listing(dropped)} change nothing in the selected model, so their effects are 0 "
            "with no standard error. Keep their columns with unpenalized=, or use "
            "treatment_effect()."
        )
        found += [InferenceWarning(text[-1])] * (asked.variables is not None)
    if unbounded := np.compress(idle & (estimates.values != 0), labels).tolist():
        text.append(str(fit_messages.unbounded(unbounded)))
    if unidentified.any():
        found.append(
            marginal_messages.unidentified_effects(np.compress(unidentified, labels).tolist())
        )
    found += cluster_concerns(labels, estimates.degrees, fitted.problem)
    found += staggered_concerns(fitted, margins.names) or margins.contradicted()
    for warning in found:
        warn(warning)
    about = About.of(fitted, settings, list(dict.fromkeys([*text, *map(str, found)])))
    return MarginalEffects(estimates, margins.keys, about, asked.method)
