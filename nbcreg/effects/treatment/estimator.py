"""What every estimator of a treatment effect offers."""

from abc import ABC, abstractmethod

from ..._support.typing import Array
from ..estimands import Functional
from ..estimate import Estimate
from .sample import Sample


class Estimator(ABC):
    """An estimator of the effect of a sample's assignment on the mean of any response.

    In the methods, `response` is an (n,) array such as y or 1{y ≤ c}, and `functional` is the
    estimand whose prediction by the outcome model is a regressor for it. `treated` is the arm that
    is compared with arm 0, and `group` is a position in the sample's groups.

    Attributes
    ----------
    sample : Sample
    controls : ndarray of shape (n, k)
        The standardized controls that were adjusted for.
    """

    def __init__(self, sample: Sample, controls: Array, on_treated: bool) -> None:
        self.sample = sample
        self.controls = controls
        self._on_treated = on_treated

    def target_arm(self, treated: int) -> int | None:
        """Return the arm over which the effect of `treated` is averaged, or None for all rows."""
        return treated if self._on_treated else None

    def arm_weights(self, arm: int, treated: int) -> Array:
        """Return (n,) weights that make an arm's rows stand for the rows averaged over.

        They are 0 in other arms. By default they are the sampling weights, whichever arm `treated`
        is being compared with arm 0.
        """
        return self.sample.problem.rows.weights * (self.sample.assigned.arms == arm)

    def mean(
        self, response: Array, functional: Functional, arm: int, treated: int, group: int
    ) -> Estimate:
        """Estimate the target rows' mean response, were they all in `arm`. A dose has no arms."""
        raise NotImplementedError

    @abstractmethod
    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Estimate, Estimate]:
        """Estimate the effect and its baseline: the mean in arm 0, or a dose's sample mean."""
