"""The marginal effects that a call of `get_margeff` asks for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from ..._support.checks import suggestion
from ...data.frames import as_numbers
from ...fitting.fitted import Fitted
from ...fitting.identification import unidentified_variables
from ..descriptions import Key
from ..estimands import Functional
from ..subgroups import read_subgroups
from .averages import FittedRows, Margin, counts_constant_groups
from .changes import Changes, held_values
from .margin_opinions import MarginOpinions


class RequestedMargins:
    """An iterable of margins: one for each setting, variable, level, estimand and group.

    A margin may hold a matrix, so they are made one at a time. Iterating fills the attributes.

    Parameters
    ----------
    fitted : Fitted
    variables : list of str
    functionals : list of (Functional, dict)
        Each estimand, with what tells it from the others in a label.
    dummy, at, atexog, by, method
        As for `get_margeff`.

    Attributes
    ----------
    names : list of str
        The variables whose effects are estimated.
    keys : list of Key
        The label of each margin.
    unidentified : list of bool
        Whether absorbed effects or other columns stand for each margin's variable.
    differentiated_binaries : set of str
        The 0/1 variables that got a derivative, and not a change from 0 to 1.
    opinions : MarginOpinions
        What other estimators say of each effect.
    """

    def __init__(
        self,
        fitted: Fitted,
        variables: list[str],
        functionals: list[tuple[Functional, dict[str, Any]]],
        *,
        dummy: bool,
        at: str,
        atexog: Any,
        by: Any,
        method: str,
    ) -> None:
        """Read the arguments of `get_margeff`, which say what effects of `variables` to estimate.

        `functionals` pairs each estimand, such as the mean or a quantile, with its part of a label,
        such as {"q": 0.25}. With `dummy`, a 0/1 variable changes from 0 to 1. `at` and `atexog`
        hold covariates at set values, and `by` names subgroups to average within. The methods
        "dyex" and "eyex" differentiate in a variable's logarithm.

        The fit dropped the fixed-effect groups with a constant outcome, and `fitted_share` is the
        share of rows that it kept. If the dropped rows count in the average, with an effect of 0,
        `by` is refused, since their subgroups are unknown.
        """
        dataset = fitted.dataset
        self._fitted = fitted
        self._variables = variables
        self._functionals = functionals
        self._dummy = dummy
        self._per_log_of_variable = method.endswith("ex")
        self._settings = held_values(fitted, at, atexog)
        self._groups = read_subgroups(dataset, by)
        fitted_share = dataset.absorbed.fitted_share if dataset.absorbed else 1.0
        if fitted_share < 1 and by is not None and counts_constant_groups(functionals[0][0]):
            raise ValueError(
                "Some absorbed levels have all of their responses at one end, and were not fitted. "
                "Their groups are unknown, so by= is not available. Fit each group apart with "
                "subset=."
            )
        # The rows' fitted distributions, and the check of each effect against other regressions.
        self.rows = FittedRows(fitted.problem, fitted.fit, dataset.cells, fitted_share)
        self.opinions = MarginOpinions(self.rows, dataset.response.values)
        # Iteration fills these: the variables, each effect's label, whether its variable is
        # collinear with others, and the 0/1 variables that got a derivative.
        self.names: list[str] = []
        self.keys: list[Key] = []
        self.unidentified: list[bool] = []
        self.differentiated_binaries: set[str] = set()

    def __iter__(self) -> Iterator[Margin]:
        """Yield the specification of each marginal effect, in the order of the reported table.

        There is one for each setting of the held covariates, variable, level, estimand and
        subgroup. A `Margin` holds no estimate yet. It has the estimand, the change in the model's
        columns, and the mask of the `rows` to average over, which is None for all rows.

        Iterating also records each effect's label in `keys`, as its term and a dict `within` of
        what sets it apart, such as {"q": 0.5}. `unidentified` records whether its variable is
        collinear with absorbed effects or other columns. Each identified effect at the observed
        covariates is passed to `opinions`, which estimates it by other regressions so as to warn of
        a wrong model.
        """
        # `held` maps variables to the value that all rows take. Only the `varied_names`, for which
        # the user gave a list of values, appear in the labels.
        for held, varied_names in self._settings:
            changes = Changes(self._fitted, held)
            self.names = self._checked_names(changes)
            unidentified = unidentified_variables(self._fitted, self.names)
            setting = {name: held[name] for name in varied_names}
            for name in self.names:
                is_binary = _is_binary(changes.values(name))
                for key, margin in self._margins_of(name, changes):
                    if name not in unidentified and not held:
                        # The check is of the effect over all rows, which has a position in the
                        # table only if there are no subgroups.
                        first_group_rows = self._groups[0][1]
                        position = len(self.keys) if first_group_rows is None else None
                        self.opinions.examine(key.label, margin, is_binary, position)
                    for group, rows in self._groups:
                        self.keys.append(Key(key.term, key.within | group | setting))
                        self.unidentified.append(name in unidentified)
                        yield replace(margin, rows=rows)

    def _margins_of(self, name: str, changes: Changes) -> Iterator[tuple[Key, Margin]]:
        """Yield the label and the specification of each average marginal effect of one variable.

        There is one for each estimand in `_functionals`, such as the mean or a quantile, and for a
        factor for each level but the reference. A `Key` labels it by the variable or level, and by
        a dict such as {"q": 0.25}. A `Margin` holds the estimand, the variable's change in the
        model's columns, and the `origin`: the move to any covariate values that the user fixed, or
        None.

        A change with no `start` is a derivative. A 0/1 variable that gets one is recorded, so that
        a note can say that this is not its change from 0 to 1.
        """
        for label, change in changes.of(name, self._dummy, self._per_log_of_variable):
            if change.start is None and _is_binary(changes.values(name)):
                self.differentiated_binaries.add(name)
            for functional, within in self._functionals:
                yield Key(label, within), Margin(functional, change, changes.origin)

    def _checked_names(self, changes: Changes) -> list[str]:
        """Return the variables, after refusing any that is absorbed or unknown."""
        absorbed = self._fitted.dataset.absorbed
        for name in self._variables:
            if name in changes.variables:
                continue
            if absorbed and name in absorbed.names:
                raise ValueError(
                    f"variables names {name!r}, which is absorbed. See fixed_effects, or compare "
                    "calls of predict()."
                )
            raise ValueError(
                f"variables names {name!r}, which is not a variable of the model."
                + suggestion(name, changes.variables)
            )
        return self._variables


def _is_binary(values: pd.Series) -> bool:
    numbers = as_numbers(values)
    return numbers is not None and bool(((numbers == 0) | (numbers == 1)).all())
