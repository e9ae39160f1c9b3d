"""The description of a conservative PDE."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, dx, inner
from firedrake.utils import complex_mode
from pyadjoint import no_annotations
from ufl import Form

from .backend.vectors import on_any_rank, read, write
from .structure.preparation import PreparedForms, StructureCheck
from .structure.vanishing import warn_of_vanishing_derivatives


class HamiltonianSystem:
    """The equation uₜ = 𝒟 δH/δu, in weak form.

    With the operator b and the mass form m, the equation is::

        m(uₜ, v) = b(μ, v)      for all v
        m(μ, w)  = dH(u; w)     for all w

    The structure is checked here, so a system that would not conserve H is refused at once.

    Parameters
    ----------
    H
        The Hamiltonian: a 0-form in `u`.
    u
        The unknown. It holds the initial data, and later the solution.
    operator
        The weak form b(μ, v) of 𝒟μ, with trial function μ and test function v. It must be skew
        and may contain `u`.
    mass
        A symmetric positive definite form m(μ, v) without `u`. The default is the L² product.
    bcs
        One `DirichletBC` or several. μ vanishes on the constrained nodes.
    """

    @no_annotations
    def __init__(
        self,
        H: Form,
        u: Function,
        operator: Form,
        *,
        mass: Form | None = None,
        bcs: DirichletBC | Iterable[DirichletBC] | None = None,
    ) -> None:
        _check_unknown(u)
        space = u.function_space()
        if mass is None:
            mass = inner(TrialFunction(space), TestFunction(space)) * dx(
                domain=space.mesh().unique()
            )
        self.H, self.u, self.operator, self.mass = H, u, operator, mass
        self.bcs = _checked_bcs(bcs, space)
        forms = prepared_forms(self, {})
        check_finite(u, read(u))
        warn_of_vanishing_derivatives(forms.written, u)
        self._checked = StructureCheck(forms, free_nodes(self))


def prepared_forms(system: HamiltonianSystem, parameters: Mapping[str, Any]) -> PreparedForms:
    """The forms of `system` as they will be assembled with these form compiler parameters."""
    return PreparedForms(system.H, system.u, system.operator, system.mass, parameters)


def free_nodes(system: HamiltonianSystem) -> np.ndarray:
    """A mask of the degrees of freedom that no Dirichlet condition fixes."""
    marker = Function(system.u.function_space())
    write(marker, np.ones_like(read(marker)))
    for bc in system.bcs:
        bc.zero(marker)
    return read(marker) != 0


def check_finite(u: Function, values: np.ndarray, name: str = "u") -> None:
    """Raise on all ranks if any value is NaN or infinite."""
    if on_any_rank(u.comm, not np.isfinite(values).all()):
        raise ValueError(
            f"{name} is not finite: it holds NaN or infinity. Check the expression that set it, "
            "for example for a division by zero or an overflow."
        )


def _check_unknown(u: Function) -> None:
    if complex_mode:
        raise TypeError(
            "Firedrake is in complex mode, which is not supported. Use a real build, and write a "
            "complex field as two real components."
        )
    if not isinstance(u, Function):
        raise TypeError(
            f"u must be a Firedrake Function, but got {type(u).__name__}. On a mixed space, pass "
            "the whole Function and use split(u) inside the forms."
        )
    if len({field.mesh() for field in u.function_space()}) > 1:
        raise ValueError(
            "The fields of u are on different meshes, which is not supported. Put them all on one "
            "mesh, and confine terms of H and the operator to a part of it with dx(label)."
        )
    for field in u.function_space():
        if field.ufl_element().family() == "Real":
            raise ValueError(
                "Unknowns in the Real space are not supported. For an ODE, use DG0 on a mesh of "
                "one cell."
            )
        if field.boundary_set:
            raise ValueError(
                "A RestrictedFunctionSpace is not supported. Use the full space and pass bcs=."
            )


def _checked_bcs(bcs: Any, space: Any) -> tuple[DirichletBC, ...]:
    if bcs is None:
        return ()
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in conditions:
        if not isinstance(bc, DirichletBC):
            raise TypeError(
                f"bcs must hold DirichletBC objects, but got {type(bc).__name__}. Write any other "
                "condition as a boundary integral in H."
            )
        if bc.parent_function_space != space:
            raise ValueError(
                "A DirichletBC is not on the space of u. Create it on V = u.function_space() or "
                "on V.sub(i)."
            )
    return conditions
