"""The description of a PDE by its energy."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from firedrake import Constant, DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl import L2, Form

from .backend.internals import ancestors, enclosing_spaces, is_restricted
from .backend.vectors import is_mixed, is_real, meshes, on_any_rank, read, shares_values, write
from .limits import MAX_ENTRIES
from .structure.definitions import defined_fields
from .structure.fields import Fields, checked_numbers, field_of
from .structure.multipliers import warn_of_unlisted_multipliers
from .structure.preparation import PreparedForms, StructureCheck, admitted
from .structure.vanishing import warn_of_vanishing_derivatives
from .symbolic.forms import depends_on

Prescribed = Mapping[Constant | Function, Callable[[float], object]]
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
        The unknown. It holds the initial data, and later the solution. Its fields may be in the
        Real space, or on submeshes of one mesh.
    operator
        The weak form b(μ, v) of 𝒟μ, with trial function μ and test function v. It must be skew
        and may contain `u`. Leave it out for a gradient flow.
    mass
        A symmetric positive definite form m(μ, v). It may contain `u`. The default is the L²
        product of the fields that are stepped.
    bcs
        One `DirichletBC` or several. Data for a displacement also fix its momentum. Without
        `mu_bcs`, μ is δH/δu at the data, or zero for a field with derivatives in H and none in the
        mass form.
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
        dissipation. The stepper finds their values.
    mu_bcs
        Dirichlet conditions for μ, on the space of `u`. If they are given, μ is fixed there and
        nowhere else, so an empty list leaves it free. The operator must be skew for functions
        that vanish there.
    definitions
        A 1-form in `u`, which is zero for all test functions. It defines the fields whose test
        functions occur in it. They may be in the operator, the dissipation and the source, and the
        stepper finds their values.
    prescribed
        A mapping from Constants or Functions in the forms and the Dirichlet data to Python
        functions of time, which give their values. A function returns a number or an array of the
        item's shape, or for a Function also its nodal values, a Function or a UFL expression.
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
        mu_bcs: DirichletBC | Iterable[DirichletBC] | None = None,
        definitions: Form | None = None,
        prescribed: Prescribed | None = None,
    ) -> None:
        _check_unknown(u)
        space = u.function_space()
        if operator is None and dissipation is None:
            raise TypeError(
                "A system needs a skew operator, a dissipation or both, such as mu.dx(0) * v * dx "
                "or dissipation=inner(mu, v) * dx."
            )
        self.definitions = definitions
        self.defined: tuple[int, ...] = ()
        if definitions is not None:
            self.defined = defined_fields(admitted("definitions", definitions, u), u).numbers
        self.algebraic, self.multipliers = _checked_roles(
            algebraic, multipliers, self.defined, space
        )
        stepped = ~Fields((*self.algebraic, *self.multipliers, *self.defined), space)
        self.H = H
        self.u = u
        self.operator = operator
        self.mass = stepped.product() if mass is None else mass
        self.dissipation = dissipation
        self.source = source
        self.bcs = _checked_bcs("bcs", bcs, space)
        self.mu_bcs = None if mu_bcs is None else _checked_mu_bcs(mu_bcs, stepped)
        self.prescribed = _checked_prescribed(prescribed, u)
        forms = prepared_forms(self, {})
        check_finite(u, read(u))
        warn_of_vanishing_derivatives(forms.written, u)
        self._checked = None
        # What is prescribed has no value before a stepper knows the time.
        if not any(depends_on(form, x) for form in forms.written.values() for x in self.prescribed):
            free = ~dirichlet_nodes(u, conditions_for_mu(self, self.bcs))
            self._checked = StructureCheck(forms, free)
        if mass is None and len(stepped.numbers) > 1:
            warn_of_unlisted_multipliers(forms.H, u, stepped)


def prepared_forms(system: HamiltonianSystem, parameters: Mapping[str, object]) -> PreparedForms:
    """The forms of `system` as they will be assembled with these form compiler parameters."""
    names = "H", "operator", "dissipation", "source", "definitions", "mass"
    forms = {name: form for name in names if (form := getattr(system, name)) is not None}
    space = system.u.function_space()
    algebraic, multipliers, defined = (
        Fields(x, space) for x in (system.algebraic, system.multipliers, system.defined)
    )
    return PreparedForms(forms, system.u, algebraic, multipliers, defined, parameters)


def conditions_for_mu(
    system: HamiltonianSystem, for_u: Sequence[DirichletBC]
) -> tuple[DirichletBC, ...]:
    """Conditions on the nodes where μ is fixed. A field that has no μ keeps those `for_u`."""
    if system.mu_bcs is None:
        return tuple(for_u)
    unstepped = *system.algebraic, *system.multipliers, *system.defined
    return *system.mu_bcs, *(bc for bc in for_u if field_of(bc) in unstepped)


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
    space = u.function_space()
    if space.value_size > MAX_ENTRIES:
        raise ValueError(
            f"u has {space.value_size} components, which is past the limit of {MAX_ENTRIES}. If "
            "they stand for a further dimension, such as a size or an age, make that a direction "
            "of the mesh."
        )
    if len({ancestors(mesh)[-1] for mesh in meshes(space)}) > 1:
        raise ValueError(
            "The fields of u are on different meshes that are not related. Cut them from one mesh "
            "with Submesh, or put all on one mesh and confine terms to a part with dx(label)."
        )
    if any(is_real(x) and (x.value_size > 1 or not is_mixed(space)) for x in space):
        raise ValueError(
            "A field in the Real space must be a scalar, and a part of a mixed space. Write R * R "
            "for two numbers, and for a single one use DG0 on a mesh of one cell."
        )
    for field in u.function_space():
        if is_restricted(field):
            raise ValueError(
                "A RestrictedFunctionSpace is not supported. Use the full space and pass bcs=."
            )


def _checked_roles(
    algebraic: Iterable[int],
    multipliers: Iterable[int],
    defined: Sequence[int],
    space: WithGeometry,
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    first = sorted(checked_numbers("algebraic", algebraic, len(space)))
    second = sorted(checked_numbers("multipliers", multipliers, len(space)))
    if both := set(first).intersection(second):
        raise ValueError(
            f"Field {min(both)} is in both algebraic and multipliers. It is algebraic if it is in "
            "H, and otherwise a multiplier."
        )
    if both := set(defined).intersection(first + second):
        raise ValueError(
            f"Field {min(both)} is defined, as its test function is in the definitions, but it is "
            "also listed in algebraic or multipliers. Leave it out of one of them."
        )
    if len(first + second) + len(defined) == len(space):
        raise ValueError(
            "All fields of u are algebraic or multipliers, or defined, so nothing is stepped. "
            "Leave one out."
        )
    return tuple(first), tuple(second)


def _checked_bcs(
    name: str, bcs: DirichletBC | Iterable[DirichletBC] | None, space: WithGeometry
) -> tuple[DirichletBC, ...]:
    if bcs is None:
        return ()
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in conditions:
        if not isinstance(bc, DirichletBC):
            raise TypeError(
                f"{name} must hold DirichletBC objects, but got {type(bc).__name__}. Write any "
                "other condition as a boundary integral in H."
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


def _checked_mu_bcs(
    bcs: DirichletBC | Iterable[DirichletBC], stepped: Fields
) -> tuple[DirichletBC, ...]:
    conditions = _checked_bcs("mu_bcs", bcs, stepped.space)
    for number in sorted(set(map(field_of, conditions)).difference(stepped.numbers)):
        raise ValueError(
            f"mu_bcs has a condition on field {number}, which is algebraic, defined or a "
            "multiplier, and so has no μ. Give data for the field itself in bcs."
        )
    return conditions


def _checked_prescribed(prescribed: Prescribed | None, u: Function) -> Prescribed:
    if prescribed is None:
        return {}
    if not isinstance(prescribed, Mapping) or not all(
        isinstance(item, Constant | Function) and callable(function)
        for item, function in prescribed.items()
    ):
        raise TypeError(
            "prescribed must map Constants or Functions to Python functions of time, as in "
            f"prescribed={{load: spline}}, but got {prescribed!r:.80}."
        )
    if any(shares_values(item, u) for item in prescribed if isinstance(item, Function)):
        raise ValueError(
            "u and its fields cannot be prescribed. Make a Function of its own for such a field."
        )
    return dict(prescribed)
