"""Finding out which algebraic fields and multipliers need a zero mean."""

import numpy as np
from firedrake import Function
from ufl import Form

from ...backend.vectors import on_any_rank
from ...solvers.problems.layout import Conditions
from ...structure.algebraic import curvature
from ...structure.null_space import floating_entries, null_space_of
from ...structure.preparation import PreparedForms
from ...structure.probes import Response
from ...symbolic.entries import without_gradients
from .boundary import Boundary


class Gauging:
    """`conditions` has that null space, beside the Dirichlet conditions."""

    def __init__(
        self, forms: PreparedForms, H: Form, reaction: Form, u: Function, boundary: Boundary
    ) -> None:
        self._boundary = boundary
        self._multipliers = forms.multipliers
        self._comm = u.comm
        self._refuse_data_for_multipliers()
        kinds = [(forms.multipliers, [reaction])] if forms.multipliers else []
        if forms.algebraic:
            # However small a term without derivatives is beside the others, it fixes the constant.
            hessian = curvature(H, u, forms.algebraic)
            kinds.append((forms.algebraic, [hessian, without_gradients(hessian)]))
        self._tests = [
            (fields, [Response(form, u, boundary.free, forms.parameters) for form in tested])
            for fields, tested in kinds
        ]
        self._floating = self._floating_entries()
        null_space = null_space_of(self._floating, u, forms.padding, forms.parameters)
        numbers = forms.multipliers.numbers
        self.conditions = Conditions(boundary.conditions, boundary.free, null_space, numbers)

    def try_to_refresh(self) -> bool:
        """False means that new coefficients have fixed a constant, or freed one."""
        self._refuse_data_for_multipliers()
        return self._floating_entries() == self._floating

    def _floating_entries(self) -> list[int]:
        found = []
        for fields, (first, *others) in self._tests:
            entries = floating_entries(first, fields)
            found += [i for i in entries if all(i in floating_entries(r, fields) for r in others)]
        return found

    def _refuse_data_for_multipliers(self) -> None:
        if not self._multipliers:
            return
        data = self._boundary.imposed_now(np.zeros(self._boundary.free.size)) != 0
        if on_any_rank(self._comm, (data | self._boundary.unsettled)[self._multipliers.dofs].any()):
            raise ValueError(
                "Dirichlet data for a multiplier must be zero. Give a pressure p0 on a boundary as "
                "source=-p0 * dot(v, n) * ds. One that is fixed only up to a constant needs none."
            )
