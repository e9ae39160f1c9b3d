"""Preconditioning any number of stages with one solve each; see `splittings`."""

from abc import abstractmethod

import numpy as np
from scipy.linalg.blas import daxpy

from ..problems.operators import Operators
from .backoff import Backoff
from .base import Preconditioner
from .splittings import splitting


class SingleStage(Preconditioner):
    """Built on an approximate inverse of J₀ + γJ₁, which for one stage is the Jacobian itself."""

    def __init__(self, operators: Operators, constant: bool, backoff: Backoff) -> None:
        super().__init__(operators, constant, backoff)
        self.stages = operators.problem.count
        if self.stages > 1:
            self._Q, L = splitting(operators.problem.X)
            self._carried = L / L[0, 0]

    @property
    @abstractmethod
    def inner_name(self) -> str:
        """The name of that approximate inverse."""

    @abstractmethod
    def apply(self, load: np.ndarray) -> np.ndarray:
        """Solve with the scaled load of one stage. The next call may overwrite the result."""

    @abstractmethod
    def _build(self, unknown: np.ndarray) -> None:
        """Build it at this unknown of the single-stage problem."""

    @property
    def name(self) -> str:
        if self.stages == 1:
            return self.inner_name
        return f"a solve for each stage with {self.inner_name} of the single-stage matrix"

    def rebuild(self, x: np.ndarray) -> bool:
        self._build(self.operators.linearise(x))
        if self.stages > 1:
            self._rate = self.operators.rate()
        return True

    def solve(self, residual: np.ndarray) -> np.ndarray:
        if self.stages == 1:
            return self.apply(residual)
        # Forward substitution. As (J₀ + γJ₁)y = r, the product γJ₁y is r − J₀y.
        constrained = self.operators.problem.layout.constrained
        loads = self._Q.T.dot(residual.reshape(self.operators.layout.shape))
        solved = np.empty(loads.shape)
        for i, load in enumerate(loads):
            solved[i] = self.apply(load)
            solved[i][constrained] = 0
            if i + 1 < len(loads):
                load -= self._times_rate(solved[i])
                load[constrained] = 0
                for j in range(i + 1, len(loads)) if load.size else ():  # SciPy refuses none.
                    daxpy(load, loads[j], a=-self._carried[j, i])
        return self._Q.dot(solved).ravel()

    def _times_rate(self, x: np.ndarray) -> np.ndarray:
        scaling = self.operators.scaling
        z = x * scaling.units if scaling.is_active else x
        image = self._rate(scaling.layout.null_space.centred(z[None]))[0]
        return image * scaling.weights if scaling.is_active else image
