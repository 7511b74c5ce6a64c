from enum import IntEnum
from typing import Any

from numpy.typing import ArrayLike, NDArray

_Array = NDArray[Any]

FEW_COLUMNS: int

class Status(IntEnum):
    CONVERGED = 0
    EXHAUSTED = 1
    SEPARATED = 2
    OVERSIZED = 3

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def copy_by_columns(source: _Array, target: _Array) -> None: ...
def column_moments(matrix: _Array, weights: _Array, probes: _Array) -> _Array: ...
def unexplained_shares(correlations: _Array, aliased: float) -> _Array: ...
def probit_terms(margins: ArrayLike) -> tuple[float, _Array, _Array]: ...

class StandardColumns:
    def __init__(
        self, matrix: _Array, center: _Array, inverse_scale: _Array, weights: _Array
    ) -> None: ...
    def correlations(
        self, left: _Array, right: _Array | None = None, out: _Array | None = None
    ) -> _Array: ...
    def combine(self, columns: _Array, slopes: _Array) -> _Array: ...

class CoarseColumns:
    def __init__(self, design: StandardColumns) -> None: ...
    def products(self, values: _Array) -> _Array: ...

class Screen:
    def __init__(
        self, design: StandardColumns, candidate: _Array, coarse: CoarseColumns | None
    ) -> None: ...

class Sample:
    def __init__(
        self,
        design: StandardColumns,
        level: _Array,
        weights: _Array,
        offset: _Array | None,
        threshold_weights: _Array,
        squared: bool,
    ) -> None: ...

class Likelihood:
    def __init__(self, sample: Sample, pool: object = None) -> None: ...
    def score_ratio(self, columns: _Array, slopes: _Array, cutpoints: _Array) -> float: ...
    def model_information(
        self, columns: _Array, slopes: _Array, cutpoints: _Array
    ) -> tuple[_Array, _Array, _Array]: ...
    def robust_information(
        self,
        columns: _Array,
        slopes: _Array,
        cutpoints: _Array,
        factor: _Array,
        cluster: _Array | None,
    ) -> tuple[_Array, _Array, _Array]: ...

class Lasso: ...
class Scad(Lasso): ...
class Mcp(Lasso): ...

class Solver:
    loss: float
    moved: bool
    iterations: int
    max_iterations: int
    max_unshrunk: int
    def __init__(
        self,
        sample: Sample,
        free_columns: _Array,
        penalty: Lasso | None = None,
        screen: Screen | None = None,
        pool: object = None,
    ) -> None: ...
    def constrain(self, matrix: _Array, target: _Array) -> None: ...
    def start(self, columns: _Array, slopes: _Array, cutpoints: _Array) -> None: ...
    def solve(self, lam: float, tolerance: float) -> int: ...
    def solution(self) -> tuple[_Array, _Array, _Array]: ...
    def steepest(self, factor: _Array) -> tuple[int, float]: ...

class FastSolver(Solver): ...
class PaperSolver(Solver): ...

class ScaledLasso:
    def __init__(
        self,
        design: StandardColumns,
        basis: _Array,
        known: _Array,
        slot: _Array,
    ) -> None: ...
    def predictors(
        self, columns: _Array, weights: _Array, inverse_rates: _Array, most: int, aliased: float
    ) -> _Array: ...

class OmissionFits:
    def __init__(
        self,
        sample: Sample,
        slopes: _Array,
        cutpoints: _Array,
        score_factor: _Array | None,
        at_null: bool,
        tolerance: float,
        limit: int,
        pool: object,
    ) -> None: ...
    def fit(self, columns: _Array, starts: _Array) -> _Array: ...
