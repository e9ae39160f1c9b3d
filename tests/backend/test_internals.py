"""What we rely on in Firedrake beyond its public interface."""

import numpy as np
import pytest
from equations import values
from firedrake import *

from firedrake_pavf.backend import constants, internals
from firedrake_pavf.backend.assembly import MatrixAssembler, ScalarAssembler, VectorAssembler


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("direct", [True, False])
def test_assemblers_follow_their_inputs(monkeypatch, direct):
    mesh = UnitSquareMesh(3, 3)
    W = FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "RT", 1)
    z, c = Function(W), Constant(1)
    H = c * z[0] ** 3 * z[1] * dx + z[0] ** 2 * ds(1) + jump(z[0]) ** 2 * dS
    F = derivative(H, z)
    J = derivative(F, z)
    if not direct:
        monkeypatch.setattr("firedrake_pavf.backend.assembly.direct_kernels", lambda *_: None)
    scalar, vector = ScalarAssembler(H, None), VectorAssembler(F, None)
    matrix = MatrixAssembler(J, J, "aij", None)
    for seed in (1, 2):
        z.assign(RandomGenerator(PCG64(seed=seed)).uniform(W))
        c.assign(seed)
        assert scalar() == pytest.approx(assemble(H), rel=1e-14)
        assert vector() == pytest.approx(values(assemble(F)), abs=1e-13)
        assert (matrix() - assemble(J).petscmat).norm() < 1e-12


def test_kernels_are_called_directly_on_this_firedrake():
    x, _ = SpatialCoordinate(UnitSquareMesh(2, 2))
    assembler = internals.form_assembler(x * dx)
    tensor = assembler.allocate()
    (kernel,) = internals.direct_kernels(assembler, tensor)
    kernel()
    assert tensor.data_ro[0] == pytest.approx(0.5)


@pytest.mark.parallel([1, 2])
def test_compiled_code():
    assert internals.compiled("int twice(int n) { return 2 * n; }", COMM_WORLD).twice(21) == 42


@pytest.mark.parallel([1, 2])
def test_a_repeated_interpolation_follows_its_inputs_and_is_built_once(monkeypatch):
    mesh = UnitSquareMesh(3, 3)
    V, W = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2)
    f, c, weight = Function(V), Constant(1), Cofunction(W.dual())
    cases = [
        (interpolate(c * f**2, W), Function(W)),
        (interpolate(c * f * TestFunction(V), weight), Cofunction(V.dual())),
    ]
    calls = [internals.repeated_interpolation(*case) for case in cases]
    for seed in (1, 2):
        f.assign(RandomGenerator(PCG64(seed=seed)).uniform(V))
        weight.dat.data[:] += seed
        c.assign(seed)
        expected = [values(assemble(expression)) for expression, _ in cases]
        with monkeypatch.context() as patch:
            if seed > 1:
                patch.delattr("firedrake.interpolation._build_interpolation_callables")
            for call, reference in zip(calls, expected, strict=True):
                assert values(call()) == pytest.approx(reference, rel=1e-14)


def test_boundary_data():
    V, t = FunctionSpace(UnitIntervalMesh(2), "CG", 1), Constant(0)
    bc = DirichletBC(V, sin(t), 1)
    assert internals.boundary_expression(bc) == sin(t)
    bc.function_arg = cos(t)
    assert internals.boundary_expression(bc) == cos(t)
    bc.homogenize()
    assert internals.boundary_expression(bc) == 0
    projected = DirichletBC(FunctionSpace(V.mesh(), "Hermite", 3), sin(t), 1)
    assert internals.boundary_expression(projected) == sin(t)


def test_paraview_frames(tmp_path):
    u, reference = (
        Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1)),
        VTKFile(tmp_path / "u.pvd"),
    )
    reference.write(u)
    listed = (tmp_path / "u.pvd").read_bytes()
    frame = internals.paraview_frames(tmp_path / "u.pvd", "other", COMM_WORLD)(7, [u])
    assert frame == tmp_path / "u" / "other_7.vtu"
    assert frame.read_bytes() == (tmp_path / "u" / "u_0.vtu").read_bytes()
    assert (tmp_path / "u.pvd").read_bytes() == listed


def test_labelled_entities():
    mesh = UnitSquareMesh(3, 2)
    left, right = (internals.labelled_entities(mesh, "exterior_facet", i) for i in (1, 2))
    assert len(left) == len(right) == 2 and not set(left) & set(right)


def test_embedding_and_cell_nodes():
    V = FunctionSpace(UnitSquareMesh(1, 1), "RT", 2)
    embedding = internals.discontinuous_embedding(V)
    assert (embedding.value_shape, embedding.ufl_element().degree()) == ((2,), 2)
    assert np.shape(internals.owned_cell_nodes(V)) == (2, 8)


def test_element_parts():
    cg, dg = FiniteElement("CG", interval, 2), FiniteElement("DG", interval, 1)
    product = TensorProductElement(cg, dg)
    assert internals.element_parts(product) == internals.element_parts(cg + dg) == [cg, dg]
    assert internals.element_parts(HDiv(product)) == [product]
    assert internals.element_parts(WithMapping(cg + dg, "identity")) == [cg + dg]
    for element in BrokenElement(cg), VectorElement(cg, dim=2), RestrictedElement(cg, "interior"):
        assert internals.element_parts(element) == [cg]


def test_saved_ranks(tmp_path):
    with CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(ExtrudedMesh(UnitIntervalMesh(2), 2))
    with CheckpointFile(str(tmp_path / "mesh.h5"), "r") as file:
        assert internals.saved_ranks(file) == 1


def test_the_values_of_our_constants_do_not_change_the_kernel():
    def signature(first, second):
        a, b = constants.Constant(first), constants.Constant(second)
        return ((a * x + b * x**2 + a * b) * dx).signature()

    (x,) = SpatialCoordinate(UnitIntervalMesh(1))
    assert signature(1, 2) == signature(2, 1)
