"""The test statistics, by the names that method= takes."""

from .._support.checks import check_choice
from .adaptive import Adaptive
from .likelihood_statistics import LikelihoodRatio, RobustScore, RobustWald, Score, Wald
from .statistic import Statistic

# These are the rows of `HypothesisTest.table`.
CLASSICAL = [LikelihoodRatio(), Score(), Wald(), RobustWald(), RobustScore()]

# A new statistic is a subclass of `Statistic`, and one more entry in this list.
METHODS: dict[str, Statistic] = {
    statistic.name: statistic for statistic in [*CLASSICAL, Adaptive()]
}


def statistic_named(method: str, argument: str = "method") -> Statistic:
    """Return the statistic that the user names, or raise ValueError."""
    check_choice(argument, method, list(METHODS))
    return METHODS[method]
