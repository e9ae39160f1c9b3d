"""What the operator and the mass form are like, at the present values of their coefficients."""

from functools import cached_property

import numpy as np
from firedrake import Function

from ...backend.vectors import write
from ...backend.watching import Watch, inputs
from ...structure.checks import check_inner_product
from ...structure.linear_invariants import LinearInvariants
from ...structure.probes import Probe, is_diagonal
from ...symbolic.entries import entries_of_arguments
from ...symbolic.forms import depends_on, differentiate
from .boundary_mu import BoundaryMu
from .forms import Forms


class Properties:
    """Measures each property when it is first asked for. New coefficients need a new object."""

    def __init__(self, forms: Forms, free: np.ndarray, boundary_mu: BoundaryMu) -> None:
        self._forms = forms
        self._free = free
        self._boundary_mu = boundary_mu
        self.watch = Watch(inputs([forms.operator, forms.mass], forms.u, forms.time.clock))

    @cached_property
    def _mass(self) -> Probe:
        return Probe(self._forms.mass, self._forms.u, self._free, self._forms.parameters)

    def check_mass_at(self, values: np.ndarray) -> None:
        """Raise if the mass form contains u, and is no inner product at these `values`."""
        if self._forms.mass_varies:
            write(self._mass.state, values)
            check_inner_product(self._mass, " at this u")

    @cached_property
    def is_lumped(self) -> bool:
        """Whether the mass matrix is diagonal, at all times."""
        fixed = not (
            self._forms.mass_varies or depends_on(self._forms.mass, self._forms.time.clock)
        )
        return fixed and is_diagonal(self._mass, self._free.size, self._forms.u.comm)

    @cached_property
    def linear_invariants(self) -> LinearInvariants:
        forms = self._forms
        prepared = forms.prepared
        u = forms.u
        weighted = differentiate(forms.mass, u, Function(u.function_space()))
        driven = entries_of_arguments(forms.source) | entries_of_arguments(weighted)
        driven |= prepared.unstepped.entries
        mu = self._boundary_mu
        operator = Probe(forms.operator, u, mu.free | mu.nodes, forms.parameters)
        mass = Probe(forms.mass, u, self._free | mu.free, forms.parameters)
        return LinearInvariants(operator, mass, driven, mu.free, self._free)
