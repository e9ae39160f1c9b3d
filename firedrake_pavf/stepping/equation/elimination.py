"""Sparing μ its equation."""

from functools import partial

import numpy as np
from firedrake import TrialFunction
from ufl import Form

from ...backend.vectors import components
from ...backend.watching import Watch, inputs
from ...schemes.rule import Hamiltonian
from ...structure.nodal_map import NodalMap, fit_nodal_map, fit_recovery
from ...symbolic.entries import entries_of_arguments, merged, simplified
from ...symbolic.forms import depends_on, total
from .boundary import Boundary
from .boundary_mu import BoundaryMu
from .forms import Forms


class Elimination:
    """Looks for a matrix L on the components of u that eliminates μ.

    Attributes
    ----------
    canonical
        L, if the operator is m(μ, Lv), or else if the skew operator is.
    friction
        In the second case, the matrix that takes uₜ to the μ on which the dissipation acts.
    needs_mu
        Why it is not.
    nodal_mu
        Otherwise L, if μ = Lu.
    """

    def __init__(
        self,
        forms: Forms,
        hamiltonian: Hamiltonian,
        boundary: Boundary,
        boundary_mu: BoundaryMu,
        is_allowed: bool,
    ) -> None:
        self._forms = forms
        self._H = hamiltonian
        self._boundary = boundary
        self._boundary_mu = boundary_mu
        self._is_allowed = is_allowed
        self._leaves_dissipation = False
        self._recovery: np.ndarray | None = None
        space = hamiltonian.u.function_space()
        matrix, self.needs_mu = self._fit_operator()
        self.canonical = None if matrix is None else NodalMap(matrix, space)
        self.friction = None
        if self.canonical and self._leaves_dissipation:
            assert self._recovery is not None
            self.friction = NodalMap(self._recovery, space)
        matrix = (
            self._fit_energy() if is_allowed and matrix is None and not boundary_mu.data else None
        )
        self.nodal_mu = None if matrix is None else NodalMap(matrix, space)
        read = inputs([hamiltonian.quadratic, forms.mass], hamiltonian.u)
        self._energy_inputs = Watch(read if self.nodal_mu else [])

    def mu_from(self, rate: np.ndarray) -> np.ndarray:
        """Where the operator is canonical, those components of μ that the budget needs."""
        assert self.canonical and self._recovery is not None
        return self.canonical.nodal(rate, self._recovery)

    def try_to_refresh(self, has_new_operator: bool) -> bool:
        """Fit L to new coefficients. False means that steps need new forms."""
        if self.canonical and has_new_operator:
            matrix, _ = self._fit_operator()
            if matrix is None or self._leaves_dissipation != bool(self.friction):
                return False
            if self.friction and (
                self._recovery is None or not self.friction.update(self._recovery)
            ):
                return False
            return self.canonical.update(matrix)
        if not self.nodal_mu:
            return True
        if not self._energy_inputs.changed(self._H.u.comm):
            return self._boundary_mu.agree_with(self.nodal_mu.nodal)
        matrix = self._fit_energy()
        if matrix is None or not self.nodal_mu.update(matrix):
            return False
        self._energy_inputs.accept()
        return True

    def _fit_energy(self) -> np.ndarray | None:
        """The matrix L with dH(u; w) = m(Lu, w), for all w in the stepped fields."""
        H = self._H
        forms = self._forms
        space = H.u.function_space()
        unstepped = forms.prepared.algebraic.entries
        nonlinear = entries_of_arguments(forms.gradient(H.rest)) - unstepped
        if nonlinear or forms.mass_varies or depends_on(forms.mass, forms.time.clock):
            return None
        hessian = forms.hessian(H.quadratic)
        if unstepped:
            trial = TrialFunction(space)
            hessian = simplified(hessian, {trial: merged(unstepped, None, trial)})
        if hessian.empty():
            return None
        everywhere = np.ones_like(self._boundary.free)
        matrix = fit_nodal_map(hessian, forms.mass, H.u, everywhere, forms.parameters)
        fits = matrix is not None and self._boundary_mu.agree_with(NodalMap(matrix, space).nodal)
        return matrix if fits else None

    def _fit_operator(self) -> tuple[np.ndarray | None, str]:
        """The matrix L with b(μ, v) − r(μ, v) = m(μ, Lv), or else the reason that there is none."""
        u = self._H.u
        forms = self._forms
        parts = components(u.function_space())
        if forms.prepared.multipliers:
            return None, "the skew operator has multipliers"
        if self._boundary_mu.data:
            return None, "μ has boundary conditions of its own"
        if self._boundary_mu.active:
            return None, "μ is not zero on a Dirichlet boundary"
        if _varies(forms, forms.skew):
            return None, "the skew operator or the mass form contains u or t"
        matrix = None
        fit = partial(
            fit_nodal_map,
            mass=forms.mass,
            u=u,
            free=self._boundary.free,
            parameters=forms.parameters,
        )
        has_dissipation = not forms.dissipation.empty()
        if self._is_allowed and (len(parts) > 1 or has_dissipation):
            matrix = None if _varies(forms, forms.dissipation) else fit(forms.operator)
        self._leaves_dissipation = matrix is None and has_dissipation and not forms.skew.empty()
        if self._is_allowed and self._leaves_dissipation and len(parts) > 1:
            matrix = fit(forms.skew)
        if matrix is None:
            return None, "the skew operator is not a constant matrix on like components"
        if forms.source.empty() and forms.dissipation.empty():
            return matrix, ""
        # The budget needs μ, which must then follow from uₜ node by node.
        driven, damped = (
            {i for i, part in enumerate(parts) if found.intersection(part.values)}
            for found in map(entries_of_arguments, (forms.source, forms.dissipation))
        )
        self._recovery = fit_recovery(
            matrix, driven | damped, driven | damped if self._leaves_dissipation else driven
        )
        if self._recovery is None or self._boundary.moving:
            return None, "the energy budget needs μ"
        return matrix, ""


def _varies(forms: Forms, operator: Form) -> bool:
    """Whether an operator or the mass form contains u or t."""
    both = total([operator, forms.mass])
    return depends_on(both, forms.u) or depends_on(both, forms.time.clock)
