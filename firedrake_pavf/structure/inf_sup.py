"""Checking that constraints are independent, so that they determine their multipliers."""

from collections.abc import Iterable
from typing import NoReturn

import numpy as np
from firedrake.petsc import PETSc
from ufl import H1, Form

from .. import roundoff
from ..backend.products import Product
from ..backend.vectors import components, on_any_rank, summed, write
from ..symbolic.entries import entries_in, without_gradients
from ..symbolic.forms import substitute
from .fields import Fields, block
from .null_space import floating_entries
from .probes import Probe, constant_fields, is_plain_lagrange, trial_states

_ROUNDS = 3  # of inverse iteration, each of which favours a null vector a hundredfold or more


def check_inf_sup(forces: Probe, mass: Form, multipliers: Iterable[Fields]) -> None:
    """Raise if values of `multipliers` other than constants exert no force.

    `mass` covers all fields.
    """
    numbers = list[int]()
    for field in multipliers:
        own = block(forces.form, None, field)
        if not own.empty():
            numbers += field.numbers
            if _has_equal_orders(own, field):
                _refuse(field, "on a fine mesh, rough values", "next to no")
    if not numbers:
        return
    fields = Fields(numbers, forces.space)
    constants = [constant_fields(forces.u)[entry] for entry in floating_entries(forces, fields)]
    for values in reversed(trial_states(forces.u)):
        write(forces.state, values)
        forms = (substitute(form, {forces.u: forces.state}) for form in (forces.form, mass))
        B, M = (Product(form, forces.parameters).matrix for form in forms)
        least = _least_eigenvalue(B, M, forces, fields.dofs & forces.free, constants)
        # For a stable pair it is about the squared share of the domain that a cell spans.
        if least > roundoff.SOLVE:
            return
    if np.isfinite(least):
        _refuse(fields, "some values", "no")


def _refuse(fields: Fields, values: str, force: str) -> NoReturn:
    elements = " × ".join(field.ufl_element().shortstr() for field in fields.space)
    raise ValueError(
        f"The spaces {elements} are not inf-sup stable: {values} of the multiplier in field "
        f"{', '.join(map(str, fields.numbers))} exert {force} force, so nothing determines them. "
        "Give the multiplier a smaller space, as in CG2 × CG1 or RT2 × DG1 for a flow. If it acts "
        "on only a part of the mesh, or the mesh is in pieces, give its idle nodes a DirichletBC."
    )


def _has_equal_orders(forces: Form, multiplier: Fields) -> bool:
    """Whether a multiplier binds only derivatives of continuous elements of no higher degree.

    An irregular mesh keeps such a pair from being singular, but not from being unstable.
    """
    in_cells = all(integral.integral_type() == "cell" for integral in forces.integrals())
    if not (in_cells and without_gradients(forces).empty()):
        return False
    parts = components(multiplier.space)
    bound = entries_in(forces, forces.arguments()[0])
    own = next(part.element for part in parts if multiplier.entries.intersection(part.values))
    return all(
        is_plain_lagrange(part.element)
        and part.element in H1
        and is_plain_lagrange(own)
        and own.degree() >= part.element.degree()
        for part in parts
        if bound.intersection(part.values)
    )


def _least_eigenvalue(
    forces: PETSc.Mat,
    mass: PETSc.Mat,
    probe: Probe,
    tested: np.ndarray,
    constants: list[np.ndarray],
) -> float:
    """The least eigenvalue of BᵀD⁻¹B on the `tested` nodes, beside those of the `constants`.

    D is the diagonal of the mass matrix. The product is scaled to a diagonal of 1.
    """
    comm = probe.u.comm
    x, y = forces.createVecs()
    with np.errstate(all="ignore"):
        y.array_w[:] = probe.free / np.sqrt(abs(mass.getDiagonal().array_r))
    x.array_w[:] = tested
    forces.diagonalScale(y, x)
    schur = forces.transposeMatMult(forces)
    diagonal = schur.getDiagonal().array.copy()
    if on_any_rank(comm, not np.isfinite(diagonal).all()):
        return np.nan
    if on_any_rank(comm, (diagonal[tested] == 0).any()):
        return 0.0
    roots = np.sqrt(np.where(tested, diagonal, 1))
    x.array_w[:] = 1 / roots
    schur.diagonalScale(x, x)
    x.array_w[:] = np.where(
        tested, roundoff.ASSEMBLY, 1
    )  # so that a singular one can be factorised
    shifted = PETSc.Mat().createDiagonal(x).convert("aij")
    shifted.axpy(1, schur)
    factors = PETSc.PC().create(comm)
    factors.setOperators(shifted)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    mode = probe.noise() * tested
    for _ in range(_ROUNDS):
        x.array_w[:] = mode
        factors.apply(x, y)
        mode = y.array_r.copy()
        for constant in (c * roots for c in constants):
            along, square = summed(comm, [constant @ mode, constant @ constant])
            mode -= along / square * constant
        mode /= np.sqrt(summed(comm, mode @ mode)) or 1
    x.array_w[:] = mode
    schur.mult(x, y)
    return float(x.dot(y)) if x.norm() else np.inf
