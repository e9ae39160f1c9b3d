"""The description of a PDE by its energy."""

from collections.abc import Iterable, Mapping

import numpy as np
from firedrake import DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl import L2, Form

from .backend.internals import enclosing_spaces, is_restricted
from .backend.vectors import is_real, on_any_rank, read, write
from .structure.fields import Fields, checked_numbers
from .structure.multipliers import warn_of_unlisted_multipliers
from .structure.preparation import PreparedForms, StructureCheck
from .structure.vanishing import warn_of_vanishing_derivatives

complex_mode = np.issubdtype(PETSc.ScalarType, np.complexfloating)


class HamiltonianSystem:
    """The equation uₜ = 𝒟 δH/δu, in weak form.

    With the skew operator b, the mass form m, the dissipation r and the source f, the equation is::

        m(uₜ, v) = b(μ, v) − r(μ, v) + f(v)     for all v
        m(μ, w)  = dH(u; w)                     for all w

    Then dH/dt = −r(μ, μ) + f(μ), plus any power that Dirichlet data bring in. A system whose
    structure would break that is refused at once.

    Parameters
    ----------
    H
        The Hamiltonian: a 0-form in `u`.
    u
        The unknown. It holds the initial data, and later the solution.
    operator
        The weak form b(μ, v) of 𝒟μ, with trial function μ and test function v. It must be skew
        and may contain `u`. Leave it out for a gradient flow.
    mass
        A symmetric positive definite form m(μ, v). It may contain `u`. The default is the L²
        product of the fields that are stepped.
    bcs
        One `DirichletBC` or several. On their nodes μ is δH/δu at the data. The exception is
        a field with derivatives in H and none in the mass form. There μ = 0, which is a second
        boundary condition if b or r differentiate μ, as for Cahn-Hilliard, and otherwise has no
        effect. Data for a displacement also fix its momentum.
    dissipation
        A symmetric positive semidefinite form r(μ, v). It may contain `u`.
    source
        A 1-form f(v). It may contain the time and `u`.
    algebraic
        The numbers of the fields of a mixed `u` that have no time derivative, and in which H is
        stationary. The stepper finds their values. No form has their trial or test functions.
    multipliers
        The numbers of the fields of a mixed `u` that are Lagrange multipliers. They are in neither
        H nor the mass form, and their trial and test functions are in the operator or the
        dissipation. The stepper finds their values. They may be in the Real space.
    """

    @no_annotations
    def __init__(
        self,
        H: Form,
        u: Function,
        operator: Form | None = None,
        *,
        mass: Form | None = None,
        bcs: DirichletBC | Iterable[DirichletBC] | None = None,
        dissipation: Form | None = None,
        source: Form | None = None,
        algebraic: Iterable[int] = (),
        multipliers: Iterable[int] = (),
    ) -> None:
        _check_unknown(u)
        space = u.function_space()
        if operator is None and dissipation is None:
            raise TypeError(
                "A system needs a skew operator, a dissipation or both, such as mu.dx(0) * v * dx "
                "or dissipation=inner(mu, v) * dx."
            )
        self.algebraic, self.multipliers = _checked_roles(algebraic, multipliers, space)
        stepped = ~Fields((*self.algebraic, *self.multipliers), space)
        self.H = H
        self.u = u
        self.operator = operator
        self.mass = stepped.product() if mass is None else mass
        self.dissipation = dissipation
        self.source = source
        self.bcs = _checked_bcs(bcs, space)
        forms = prepared_forms(self, {})
        check_finite(u, read(u))
        warn_of_vanishing_derivatives(forms.written, u)
        self._checked = StructureCheck(forms, ~dirichlet_nodes(u, self.bcs))
        if mass is None and len(stepped.numbers) > 1:
            warn_of_unlisted_multipliers(forms.H, u, stepped)


def prepared_forms(system: HamiltonianSystem, parameters: Mapping[str, object]) -> PreparedForms:
    """The forms of `system` as they will be assembled with these form compiler parameters."""
    optional = {name: getattr(system, name) for name in ("operator", "dissipation", "source")}
    written = {name: form for name, form in optional.items() if form is not None}
    space = system.u.function_space()
    algebraic = Fields(system.algebraic, space)
    multipliers = Fields(system.multipliers, space)
    forms = {"H": system.H, **written, "mass": system.mass}
    return PreparedForms(forms, system.u, algebraic, multipliers, parameters)


def dirichlet_nodes(u: Function, conditions: Iterable[DirichletBC]) -> np.ndarray:
    """A mask of the degrees of freedom of `u` that the conditions fix."""
    marker = Function(u.function_space())
    write(marker, np.ones_like(read(marker)))
    for bc in conditions:
        bc.zero(marker)
    return read(marker) == 0


def check_finite(u: Function, values: np.ndarray, name: str = "u") -> None:
    """Raise on all ranks if any value is NaN or infinite."""
    if on_any_rank(u.comm, not np.isfinite(values).all()):
        raise not_finite(name)


def not_finite(name: str) -> ValueError:
    """The error for values of this name that hold NaN or infinity."""
    return ValueError(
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
        if is_restricted(field):
            raise ValueError(
                "A RestrictedFunctionSpace is not supported. Use the full space and pass bcs=."
            )


def _checked_roles(
    algebraic: Iterable[int], multipliers: Iterable[int], space: WithGeometry
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    first = sorted(checked_numbers("algebraic", algebraic, len(space)))
    second = sorted(checked_numbers("multipliers", multipliers, len(space)))
    if both := set(first).intersection(second):
        raise ValueError(
            f"Field {min(both)} is in both algebraic and multipliers. It is algebraic if it is in "
            "H, and otherwise a multiplier."
        )
    if len(first + second) == len(space):
        raise ValueError(
            "All fields of u are algebraic or multipliers, so nothing is stepped. Leave one out."
        )
    for number, field in enumerate(space):
        if is_real(field) and (number not in second or field.value_size > 1):
            raise ValueError(
                "Unknowns in the Real space are not supported, except for a scalar field that is "
                "listed in multipliers=. For an ODE, use DG0 on a mesh of one cell."
            )
    return tuple(first), tuple(second)


def _checked_bcs(
    bcs: DirichletBC | Iterable[DirichletBC] | None, space: WithGeometry
) -> tuple[DirichletBC, ...]:
    if bcs is None:
        return ()
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in conditions:
        if not isinstance(bc, DirichletBC):
            raise TypeError(
                f"bcs must hold DirichletBC objects, but got {type(bc).__name__}. Write any other "
                "condition as a boundary integral in H."
            )
        if enclosing_spaces(bc)[-1] != space:
            raise ValueError(
                "A DirichletBC is not on the space of u. Create it on V = u.function_space() or "
                "on V.sub(i)."
            )
        is_discontinuous = bc.function_space().ufl_element().sobolev_space == L2
        if is_discontinuous and not on_any_rank(space.comm, len(bc.nodes)):
            raise ValueError(
                "A DirichletBC is on a discontinuous field, which has no nodes on the boundary, so "
                "it would be ignored. Give the data to the field that the weak form "
                "differentiates, or impose them weakly, by a term on ds in source=."
            )
    return conditions
