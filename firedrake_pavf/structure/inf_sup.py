"""Checking that constraints are independent, so that they determine their multipliers."""

from typing import NoReturn

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from ufl import H1, Form

from ..backend.assembly import Parameters
from ..backend.products import Product
from ..backend.vectors import components, on_any_rank, summed, write
from ..symbolic.entries import entries_in, without_gradients
from ..symbolic.forms import substitute
from .fields import Fields, block
from .null_space import floating_entries
from .probes import Response, constant_fields, is_plain_lagrange, random_generator, trial_states

# The least eigenvalue of the Schur complement, whose diagonal is 1, is about the squared share of
# the domain that a cell spans. Far below that it is round-off, which the shift lets us solve with.
_SINGULAR = 1e-11
_SHIFT = 1e-13
_ROUNDS = 3  # of inverse iteration, each of which favours such a mode a hundredfold or more


def check_inf_sup(
    operator: Form,
    mass: Form,
    multipliers: Fields,
    u: Function,
    free: np.ndarray,
    parameters: Parameters,
) -> None:
    """Raise if a multiplier other than a constant exerts no force. `mass` covers all fields."""
    forces = block(operator, ~multipliers, multipliers)
    strict = [f.numbers[0] for f in multipliers.each() if block(operator, f, f).empty()]
    fields = Fields(
        (i for i in strict if not block(forces, None, Fields([i], u.function_space())).empty()),
        multipliers.space,
    )
    if not fields:
        return
    for field in fields.each():
        if _has_equal_orders(block(forces, None, field), field):
            _refuse(field, "on a fine mesh, rough values", "next to no")
    state = Function(fields.space)
    tested = fields.dofs & free
    floating = floating_entries(Response(forces, u, free, parameters), fields)
    constants = [constant_fields(u)[entry] for entry in floating]
    for values in reversed(trial_states(u)):
        write(state, values)
        B, M = (Product(substitute(f, {u: state}), parameters).matrix for f in (forces, mass))
        least = _least_eigenvalue(B, M, free, tested, constants, state)
        if least > _SINGULAR:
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
    free: np.ndarray,
    tested: np.ndarray,
    constants: list[np.ndarray],
    state: Function,
) -> float:
    """Of BᵀD⁻¹B on the `tested` nodes, beside the `constants`. D is the diagonal of the mass."""
    comm = state.comm
    (x, y) = forces.createVecs()
    with np.errstate(all="ignore"):
        y.array_w[:] = free / np.sqrt(abs(mass.getDiagonal().array_r))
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
    schur.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    x.array_w[:] = np.where(tested, _SHIFT, 1)
    shifted = PETSc.Mat().createDiagonal(x).convert("aij")
    shifted.axpy(1, schur)
    factors = PETSc.PC().create(comm)
    factors.setOperators(shifted)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    mode = random_generator(state.function_space()).standard_normal(free.size) * tested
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
