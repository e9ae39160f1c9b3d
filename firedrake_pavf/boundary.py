"""Dirichlet data, at any time."""

import numpy as np
from firedrake import Constant, Function, as_tensor
from ufl.classes import Expr

from .internals import boundary_expression, boundary_token
from .symbolic.forms import depends_on
from .system import HamiltonianSystem, check_finite, free_nodes
from .vectors import read, write


class Boundary:
    """The Dirichlet conditions of a system, as they were when this object was made."""

    def __init__(self, system: HamiltonianSystem, t: Constant | Function) -> None:
        self._bcs, self._t = system.bcs, t
        self._scratch = Function(system.u.function_space())
        self._tokens = [boundary_token(bc) for bc in self._bcs]
        self.free = free_nodes(system)
        data = [boundary_expression(bc) for bc in self._bcs]
        data = [as_tensor(g) if isinstance(g, list | tuple) else g for g in data]
        self.expressions = [g for g in data if isinstance(g, Expr)]
        self.moving = any(depends_on(g, t) for g in self.expressions)

    def replaced(self) -> bool:
        """Whether a condition has since been given another expression."""
        pairs = zip(self._bcs, self._tokens, strict=True)
        return any(boundary_token(bc) is not token for bc, token in pairs)

    def imposed(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the data of the given time on the constrained nodes."""
        if not self._bcs:
            return values
        write(self._scratch, values)
        now = read(self._t)
        try:
            write(self._t, np.array([time]))
            for bc in self._bcs:
                bc.apply(self._scratch)
        finally:
            write(self._t, now)
        result = read(self._scratch)
        check_finite(self._scratch, result, "The Dirichlet data")
        return result
