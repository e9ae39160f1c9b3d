"""The energy that the damping term of a step removes."""

import numpy as np
from firedrake import Function

from ...solvers.problems.formulation import applied
from ...symbolic.collocation import Tableau, integration
from ...symbolic.damping import damping_form
from ...symbolic.forms import differentiate, scaled, total
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem


class NumericalDissipation:
    """Evaluates the D(Z) of `symbolic.damping`, at the time on the clock."""

    def __init__(self, system: SemiDiscreteSystem, tableau: Tableau) -> None:
        H = system.hamiltonian
        mean = Function(system.space)
        Z = Function(system.space)
        quadratic = scaled(tableau.damping, applied(system.forms.hessian(H.quadratic), Z, Z))
        rest = damping_form(tableau, differentiate(H.rest, H.u, Z), H.u, mean, Z)
        self._value = Evaluator[float](system.forms, total([quadratic, rest]), [mean, Z])

    def __call__(self, start: np.ndarray, increments: np.ndarray) -> float:
        return self._value(start + integration(len(increments))[0] @ increments, increments[-1])
