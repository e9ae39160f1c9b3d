"""Finding out which fields that are not stepped need a zero mean."""

from functools import partial

from ...backend.vectors import on_any_rank, scalar
from ...solvers.problems.layout import Conditions
from ...structure.algebraic import curvature
from ...structure.definitions import jacobian
from ...structure.null_space import floating_entries, null_space_of
from ...structure.probes import Probe
from ...symbolic.entries import without_gradients
from .boundary import Boundary
from .boundary_mu import BoundaryMu
from .forms import Forms


class Gauging:
    """Finds the constants that the equations leave free.

    `conditions` holds that null space, beside the Dirichlet conditions.
    """

    def __init__(self, forms: Forms, boundary: Boundary, boundary_mu: BoundaryMu) -> None:
        u = forms.u
        algebraic = forms.prepared.algebraic
        self._boundary = boundary
        self._t = forms.time.t
        self._multipliers = forms.prepared.multipliers
        self._refuse_data_for_multipliers()
        probe = partial(Probe, u=u, free=boundary.free, parameters=forms.parameters)
        self._tests = []
        if self._multipliers:
            self._tests.append((self._multipliers, [probe(forms.reaction)]))
        if algebraic:
            # However small a term without derivatives is beside the others, it fixes the constant.
            hessian = curvature(forms.H, u, algebraic)
            self._tests.append((algebraic, [probe(hessian), probe(without_gradients(hessian))]))
        if defined := forms.prepared.defined:
            slope = jacobian(forms.definitions, u, defined)
            self._tests.append((defined, [probe(slope), probe(without_gradients(slope))]))
        self._floating = self._floating_entries()
        null_space = null_space_of(self._floating, u, forms.padding, forms.parameters)
        numbers = self._multipliers.numbers, defined.numbers
        for_mu = Conditions(boundary_mu.conditions, boundary_mu.free, null_space, *numbers)
        self.conditions = Conditions(
            boundary.conditions,
            boundary.free,
            null_space,
            *numbers,
            for_mu if boundary_mu.is_apart else None,
        )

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
        data = self._boundary.lift(scalar(self._t)) != 0
        if on_any_rank(
            self._multipliers.space.comm,
            (data | self._boundary.unsettled)[self._multipliers.dofs].any(),
        ):
            raise ValueError(
                "Dirichlet data for a multiplier must be zero. Give a pressure p0 on a boundary as "
                "source=-p0 * dot(v, n) * ds. One that is fixed only up to a constant needs none."
            )
