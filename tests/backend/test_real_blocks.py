"""Vectors and matrices with a field in the Real space."""

import numpy as np
import pytest
from firedrake import *

from firedrake_pavf.backend.assembly import MatrixAssembler, VectorAssembler
from firedrake_pavf.backend.vectors import read, write


@pytest.mark.parallel([1, 2])
def test_the_merged_matrix_has_the_action_of_the_form():
    mesh = UnitIntervalMesh(5)
    z = Function(W := FunctionSpace(mesh, "R", 0) * FunctionSpace(mesh, "CG", 2))
    (r, u), (s, v), (x,) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    weight = Constant(1)
    form = weight * (3 * r * s + x * r * v + x**2 * u * s + u.dx(0) * v) * dx
    assembler = MatrixAssembler(form, form, "aij", None)
    given, image = assembler().createVecs()
    given.array[:] = np.random.default_rng(mesh.comm.rank).uniform(1, 2, given.getLocalSize())
    write(z, given.array_r)
    weight.assign(2)
    assembler().mult(given, image)
    with assemble(action(form, z)).dat.vec_ro as expected:
        assert image.array_r == pytest.approx(expected.array_r, abs=1e-14)
    assert VectorAssembler(action(form, z), None)() == pytest.approx(image.array_r, abs=1e-14)
    assert (read(z) == given.array_r).all()
