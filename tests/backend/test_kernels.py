"""Our C for the form compiler's kernels, against Firedrake's own assembly."""

import uuid

import numpy as np
import pytest
from equations import gkdv, values
from firedrake import *

from firedrake_pavf import AVF
from firedrake_pavf.backend import internals
from firedrake_pavf.backend.assembly import (
    MatrixAssembler,
    RowAssembler,
    ScalarAssembler,
    VectorAssembler,
)
from firedrake_pavf.backend.vectors import write


def noisy(space, seed=0):
    return RandomGenerator(PCG64(seed=seed)).uniform(space, 0.2, 0.8)


def mixed_with_facets_and_labels():
    mesh = UnitSquareMesh(3, 3)
    z = noisy(FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "RT", 2))
    (h, q), n = split(z), FacetNormal(mesh)
    inside = jump(h) ** 2 * avg(CellDiameter(mesh)) * dS + h * div(q) * dx
    return z, inside + h * dot(q, n) ** 2 * ds((1, 3)) + h**3 * ds


def every_function():
    u = noisy(FunctionSpace(UnitIntervalMesh(5), "CG", 2))
    smooth = sum(f(u) for f in (sqrt, exp, ln, cos, sin, tan, cosh, sinh, tanh, acos, asin, atan))
    choice = Or(And(gt(u, 0.4), Not(ge(u, 0.6))), le(u, 0.3))
    rough = conditional(choice, u**2, -1 / u) + max_value(u, 0.5) * min_value(u, 0.4)
    return u, (smooth + rough + erf(u) + atan2(u, 2 - u) + abs(u - 0.5) ** 2.5) * dx(degree=4)


def quadrilaterals_with_constants():
    mesh = UnitSquareMesh(3, 2, quadrilateral=True)
    u = noisy(VectorFunctionSpace(mesh, "Q", 2, dim=3))
    real = Function(FunctionSpace(mesh, "R", 0), val=1.5)
    matrix = Constant(np.arange(9.0).reshape(3, 3))
    return u, real * dot(u, matrix * u) ** 2 * dx + inner(jump(grad(u)), jump(grad(u))) * dS


def oriented_surface():
    mesh = UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    u = noisy(FunctionSpace(mesh, "BDM", 1))
    turned = cross(CellNormal(mesh), u)
    return u, (dot(turned, Constant((1, 2, 3))) + 1) ** 3 * dx


def mapped_by_geometry():
    u = noisy(FunctionSpace(UnitSquareMesh(2, 2), "Hermite", 3))
    return u, (div(grad(u)) ** 2 + cell_avg(u) * u) * dx


def tetrahedra():
    u = noisy(FunctionSpace(UnitCubeMesh(1, 1, 2), "N1curl", 1))
    return u, inner(curl(u), curl(u)) * dx + inner(u, u) ** 2 * ds(5)


def extruded():
    u = noisy(FunctionSpace(ExtrudedMesh(UnitIntervalMesh(3), 2), "CG", 1))
    return u, u**3 * dx + u**2 * ds_t


def bessel():
    u = noisy(FunctionSpace(UnitIntervalMesh(4), "CG", 1))
    return u, bessel_J(1, Constant(2)) * u**2 * dx


def coefficient_on_another_mesh():
    mesh = UnitSquareMesh(4, 2)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh)[0] < 0.5)
    mesh = RelabeledMesh(mesh, [left], [7])
    part = Submesh(mesh, 2, 7)
    u, c = noisy(FunctionSpace(part, "CG", 1)), noisy(FunctionSpace(mesh, "CG", 2))
    return u, c * u**2 * Measure("dx", part, intersect_measures=(Measure("dx", mesh),))


OURS = [
    mixed_with_facets_and_labels,
    every_function,
    quadrilaterals_with_constants,
    oriented_surface,
    mapped_by_geometry,
    tetrahedra,
]
LEFT_TO_PYOP2 = [extruded, bessel, coefficient_on_another_mesh]


def check_against_firedrake(u, H):
    F = derivative(H, u)
    J = derivative(F, u)
    vector, matrix = values(assemble(F)), assemble(J, mat_type="aij").petscmat
    largest = u.comm.allreduce(abs(vector).max(initial=0), max)
    assert ScalarAssembler(H, None)() == pytest.approx(assemble(H), rel=1e-13)
    assert VectorAssembler(F, None)() == pytest.approx(vector, abs=1e-13 * largest)
    assert (MatrixAssembler(J, J, "aij", None)() - matrix).norm() < 1e-13 * matrix.norm()


@pytest.mark.parallel([1, 2])
def test_cells_far_from_some_nodes_are_left_out():
    mesh = UnitSquareMesh(5, 5)
    W = FunctionSpace(mesh, "CG", 2) * VectorFunctionSpace(mesh, "CG", 1)
    near, v = Function(W), TestFunction(W)
    DirichletBC(W.sub(0), 1, 1).apply(near)
    DirichletBC(W.sub(1).sub(1), 1, 4).apply(near)
    form = (v[0] + v[2]) * dx + v[0] * ds + avg(v[2]) * dS + v[2] * ds(2)
    whole, part = values(assemble(form)), VectorAssembler(form, None, near)()
    marked = values(near) != 0
    assert part[marked] == pytest.approx(whole[marked], abs=1e-14)
    assert mesh.comm.allreduce(np.count_nonzero(part)) < mesh.comm.allreduce(
        np.count_nonzero(whole)
    )


@pytest.mark.parametrize("make", OURS)
def test_our_kernels_give_what_firedrake_does(make, monkeypatch):
    def only_ours(*arguments):
        kernels = internals.direct_kernels(*arguments)
        assert kernels is not None
        return kernels

    monkeypatch.setattr("firedrake_pavf.backend.assembly.direct_kernels", only_ours)
    check_against_firedrake(*make())


@pytest.mark.parametrize("make", LEFT_TO_PYOP2)
def test_the_others_are_left_to_pyop2(make):
    u, H = make()
    assembler = internals.form_assembler(H)
    tensor = assembler.allocate()
    with pytest.raises(NotImplementedError):
        internals._own_kernels(assembler.parloops(tensor), None)
    check_against_firedrake(u, H)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [mixed_with_facets_and_labels, every_function, extruded])
def test_on_two_ranks(make):
    check_against_firedrake(*make())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [mixed_with_facets_and_labels, extruded])
def test_rows_are_assembled_as_if_each_were_in_the_function(make):
    (u, H), c = make(), Constant(1)
    F, first = c * derivative(H, u), values(u)
    rows = {u: np.zeros((3, first.size)), c: np.zeros((1, 1))}
    assemble_rows = RowAssembler(VectorAssembler(F, None), rows, 3)
    for factor in (2, 3):
        rows[u][:], rows[c][:] = np.outer([1, factor, -1], first), factor
        found = assemble_rows().copy()
        c.assign(factor)
        for row, result in zip(rows[u], found, strict=True):
            write(u, row)
            assert result == pytest.approx(values(assemble(F)), abs=1e-12)


def test_pyop2_takes_over_if_our_c_does_not_compile(monkeypatch):
    monkeypatch.setattr(internals, "c_source", lambda _: "this is no C")
    check_against_firedrake(*every_function())


def test_progress_says_once_that_kernels_are_compiled_and_only_then(capsys, monkeypatch):
    stepper = gkdv().stepper(AVF(), 0.02)
    source, mark = internals.c_source, f"// {uuid.uuid4()}"
    monkeypatch.setattr(internals, "c_source", lambda loops: source(loops) + mark)
    stepper.run(0.2, progress=True)
    first, *others = capsys.readouterr().err.splitlines()
    assert first.startswith("Compiling kernels") and len(others) == 10
    stepper.run(0.4, progress=True, functionals={"H": gkdv().system.H})
    assert "Compiling" not in capsys.readouterr().err


def test_the_matrix_of_a_cell_may_be_larger_than_the_stack():
    W = VectorFunctionSpace(UnitTetrahedronMesh(), "CG", 2, dim=110)
    form = inner(TrialFunction(W), TestFunction(W)) * dx
    assert MatrixAssembler(form, form, "aij", {})().getRowSum().sum() == pytest.approx(110 / 6)
