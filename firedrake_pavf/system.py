"""The description of a conservative PDE."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, dx, inner
from firedrake.utils import complex_mode
from ufl import Form

from .structure import check_mass, check_skew
from .symbolic.degree import form_degree
from .symbolic.forms import depends_on, require_form
from .vectors import on_any_rank, read, write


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
        _check_form("H", H, u, 0, "inner(grad(u), grad(u)) / 2 * dx")
        _check_form("operator", operator, u, 2, "mu.dx(0) * v * dx")
        _check_form("mass", mass, u, 2, "inner(mu, v) * dx")
        if form_degree(H, u) == 0:
            raise ValueError(
                "H does not depend on u. Write H in the very Function that you pass as u, using "
                "split(u) for the fields of a mixed space."
            )
        if depends_on(mass, u):
            raise ValueError(
                "The mass form contains u, but must be a fixed inner product. Move the dependence "
                "on u into the operator, or change variables."
            )
        self.H, self.u, self.operator, self.mass = H, u, operator, mass
        self.bcs = _checked_bcs(bcs, space)
        check_finite(u, read(u))
        free = free_nodes(self)
        check_mass(mass, u, free, None)
        check_skew(operator, u, free, None)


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


def _check_form(name: str, form: Form, u: Function, rank: int, example: str) -> None:
    require_form(name, form, rank, example)
    space = u.function_space()
    if any(integral.ufl_domain() not in space.mesh() for integral in form.integrals()):
        raise ValueError(
            f"{name} is integrated over another mesh than that of u. Build all forms on one mesh."
        )
    if any(argument.function_space() != space for argument in form.arguments()):
        raise ValueError(
            f"The trial and test functions of {name} are not in the space of u. Create them with "
            "TrialFunction(V) and TestFunction(V), where V = u.function_space()."
        )
    others = [f for f in form.coefficients() if f != u and isinstance(f, Function)]
    shared = any(
        np.may_share_memory(theirs.data_ro, ours.data_ro)
        for other in others
        for theirs in other.dat
        for ours in u.dat
    )
    if on_any_rank(u.comm, shared):
        raise ValueError(
            f"{name} contains u.sub(i) or u.subfunctions, which UFL takes for other functions "
            "than u. Use split(u) or u[i] inside forms."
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
