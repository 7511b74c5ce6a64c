"""Fit a model: read the options, select columns, estimate, correct the bias, and warn."""

from dataclasses import replace
from typing import Any

from .._support.parallel import Workers
from .._support.warnings import Notes
from ..covariance.kinds import with_options
from ..data.dataset import Dataset
from ..data.expanded import ExpandedDataset
from ..data.problems import make_controls
from ..estimation.bias import calibrated, corrected
from ..estimation.likelihoods import Composite
from ..estimation.problem import Problem, refit
from ..estimation.threshold_weights import optimal_weights
from ..selection.procedures import procedure_of
from .fit_arguments import read_options
from .fit_warnings import fit_warnings
from .fitted import Fitted


def fit_model(
    dataset: Dataset, problem: Problem, workers: Workers, disp: bool = False, **arguments: Any
) -> Fitted:
    """Fit a model and issue its warnings. `arguments` are those of the public `fit` method."""
    options, warnings = read_options(dataset, problem, **arguments)
    problem = _with_optimal_weights(with_options(problem, options, workers.n_jobs), workers)
    controls = make_controls(dataset, problem, arguments.get("controls"))
    problem, reported, expansion = controls.fit(workers)
    dataset = ExpandedDataset.of(dataset, expansion)
    problem, unexplained_bias = calibrated(problem, reported.fit)
    if (simulated := problem.options.simulated_bias) is not None:
        # Later fits with other derived controls reuse the simulation.
        inherited = replace(controls.problem.options, simulated_bias=simulated)
        controls = replace(controls, problem=replace(controls.problem, options=inherited))
    problem, fit = corrected(problem, reported.fit)
    fitted = Fitted(dataset, problem, replace(reported, fit=fit), warnings, controls)
    fitted.warnings.extend(fit_warnings(fitted, unexplained_bias))
    announce(fitted, disp)
    return fitted


def announce(fitted: Fitted, disp: bool) -> None:
    """Issue a new fit's warnings, and with `disp` print whether it converged."""
    Notes(fitted.warnings).issue()
    if disp:
        outcome = "terminated successfully" if fitted.reported.converged else "did not converge"
        print(f"Optimization {outcome}. Current function value: {fitted.fit.loss:.6f}")


def _with_optimal_weights(problem: Problem, workers: Workers) -> Problem:
    """Return the problem with optimal threshold weights, if they were requested.

    The weights are estimated at a pilot fit with equal weights.
    """
    composite = problem.likelihood
    if not (isinstance(composite, Composite) and composite.optimal):
        return problem
    first = procedure_of(problem).estimate(workers).fit
    pilot = refit(problem, first.columns[problem.design.independent(first.columns)], first)
    weights = optimal_weights(problem, composite, pilot)
    return replace(problem, likelihood=replace(composite, threshold_weights=weights))
