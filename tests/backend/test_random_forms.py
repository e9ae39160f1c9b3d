"""Our kernels against Firedrake's assembly, on forms drawn from a fixed seed."""

import random

import pytest
from equations import sweep
from firedrake import *
from test_kernels import check_against_firedrake, noisy

MESHES = {
    "interval": lambda: PeriodicIntervalMesh(4, 1),
    "triangle": lambda: UnitSquareMesh(2, 2),
    "quadrilateral": lambda: UnitSquareMesh(2, 2, quadrilateral=True),
    "tetrahedron": lambda: UnitCubeMesh(1, 1, 1),
    "hexahedron": lambda: UnitCubeMesh(2, 1, 1, hexahedral=True),
}


def lagrange(mesh, degree=1, continuous=True):
    return FunctionSpace(mesh, "CG" if continuous else "DG", degree)


def real(mesh):
    return Function(FunctionSpace(mesh, "R", 0), val=1.7)


def with_a_real_field(mesh):
    z = Function(lagrange(mesh) * FunctionSpace(mesh, "R", 0))
    z.sub(0).assign(noisy(lagrange(mesh), 3))
    z.sub(1).assign(0.6)
    return z[0] + 2 * z[1]


def with_normal_continuity(mesh):
    families = {"triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF"}
    family = families.get(mesh.ufl_cell().cellname)
    return FunctionSpace(mesh, family, 1) if family else lagrange(mesh, 2)


ELEMENTS = {
    "continuous": lagrange,
    "discontinuous": lambda mesh: lagrange(mesh, continuous=False),
    "vector": lambda mesh: VectorFunctionSpace(mesh, "CG", 1, dim=2),
    "mixed": lambda mesh: lagrange(mesh) * lagrange(mesh, 0, continuous=False),
    "mapped": with_normal_continuity,
}
COEFFICIENTS = {
    "constant": lambda mesh: Constant(1.3),
    "tensor constant": lambda mesh: det(Constant([[2, 1], [3, 5]])),
    "real": real,
    "real in a mixed function": with_a_real_field,
    "piecewise constant": lambda mesh: noisy(lagrange(mesh, 0, continuous=False), 1),
    "view of a component": lambda mesh: noisy(VectorFunctionSpace(mesh, "CG", 1, dim=2), 2).sub(1),
    "field of a mixed function": lambda mesh: noisy(lagrange(mesh) * lagrange(mesh, 2), 2).sub(1),
    "symmetric tensor": lambda mesh: det(
        noisy(TensorFunctionSpace(mesh, "DG", 0, shape=(2, 2), symmetry=True), 4)
    ),
    "coordinates": lambda mesh: 1 + SpatialCoordinate(mesh)[0],
}
INTEGRALS = {
    "cells": lambda f, c: c * f**3 * dx(degree=2),
    "boundary": lambda f, c: c * f**3 * ds(degree=2) + f**2 * dx(degree=2),
    "labelled boundary": lambda f, c: c * f**3 * ds(1, degree=2) + f**2 * dx(degree=2),
    "mean": lambda f, c: avg(c) * avg(f) ** 3 * dS(degree=2),
    "one side": lambda f, c: (c * f)("-") * avg(f) ** 2 * dS(degree=2),
}


def drawn(stride):
    """Each kind of coefficient meets each kind of integral, on cells and elements at random."""
    generator = random.Random(0)
    pairs = [(c, i) for i in INTEGRALS for c in COEFFICIENTS]
    for number, (coefficient, integral) in enumerate(pairs):
        cell = generator.choice(list(MESHES)[integral == "labelled boundary" :])
        names = cell, generator.choice(list(ELEMENTS)), coefficient, integral
        is_quick = number % stride == 0 or (
            coefficient.startswith("real") and integral == "one side"
        )
        yield pytest.param(*names, marks=[] if is_quick else [sweep])


@pytest.mark.parametrize("cell, element, coefficient, integral", list(drawn(5)))
def test_assembly_agrees_with_firedrake(cell, element, coefficient, integral):
    mesh = MESHES[cell]()
    u = noisy(ELEMENTS[element](mesh))
    H = INTEGRALS[integral](inner(u, u), COEFFICIENTS[coefficient](mesh))
    check_against_firedrake(u, H)
