"""Every element saves and loads exactly, or the load is refused."""

import h5py
import numpy as np
import pytest
from equations import ROOT, run_python, values
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, load_mesh
from firedrake_pavf.backend.discontinuous import lives_on_facets
from firedrake_pavf.backend.internals import discontinuous_embedding
from firedrake_pavf.backend.vectors import as_function
from firedrake_pavf.storage.elements import describe
from firedrake_pavf.storage.file_format import read_record, write_file
from firedrake_pavf.storage.stored_levels import read_levels, write_levels


def square(quadrilateral=False):
    mesh = UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    x, y = mesh.coordinates.dat.data.T
    x += 0.1 * y**2 * (1 + x)
    return mesh


def line():
    mesh = UnitIntervalMesh(4)
    mesh.coordinates.dat.data[:] **= 2
    return mesh


def element(family, degree, variant=None, **options):
    return FiniteElement(family, triangle, degree, variant=variant, **options)


# Each has a mesh and an element.
CASES = {
    "RT alfeld": (square, element("RT", 1, "alfeld")),
    "iso": (square, element("CG", 2, "iso")),
    "HCT": (square, element("HCT", 3)),
    "integral": (square, element("CG", 4, "integral")),
    "equispaced": (square, element("DG", 3, "equispaced")),
    "ill-conditioned": (square, element("Bernstein", 7)),
    "Morley": (square, element("Morley", 2)),
    "enriched": (square, VectorElement(element("CG", 1) + element("Bubble", 3))),
    "symmetric": (square, TensorElement(element("Bernstein", 2), symmetry=True)),
    "quadrature": (square, element("Quadrature", 3, quad_scheme="default")),
    "trace": (square, element("HDiv Trace", 1)),
    "mixed of one": (square, MixedElement([element("RT", 1)])),
    "two variants": (square, MixedElement([element("DG", 1, "equispaced"), element("RT", 1)])),
    "vector Hermite": (line, VectorElement("Hermite", interval, 3, dim=2)),
    "tensor Morley": (square, TensorElement(element("Morley", 2), shape=(1, 2))),
    "broken Hermite": (line, BrokenElement(FiniteElement("Hermite", interval, 3))),
    "serendipity": (lambda: square(True), FiniteElement("S", quadrilateral, 3)),
    "extruded": (
        lambda: ExtrudedMesh(UnitIntervalMesh(4), 2),
        FiniteElement("RTCF", TensorProductCell(interval, interval), 2),
    ),
}
# The points of this rule move when a triangle is turned.
LOPSIDED = element("Quadrature", 3, quad_scheme="canonical")


def random_values(space, seed=0):
    return np.random.default_rng(seed).uniform(size=values(Function(space)).size)


def signature(space, array):
    """A number that depends on the function, and not on how the mesh is numbered."""
    u, x = as_function(space, array), SpatialCoordinate(space.mesh().unique())
    if lives_on_facets(space.ufl_element()):
        return assemble(avg(u**2 * (1 + x[0])) * dS)
    measure = dx(degree=16)
    if space.ufl_element().family() == "Quadrature":
        measure = dx(degree=3, scheme=space.ufl_element().quadrature_scheme())
    return assemble(inner(u, u) * (1 + x[0]) * measure)


def save(path, space):
    arrays = [random_values(space, space.comm.rank), 1e-200 * random_values(space, 9)]
    arrays.append(0 * arrays[0])
    write_levels(path, space, arrays, {"signature": signature(space, arrays[0])}, ())
    return arrays


def load(path, space):
    return read_levels(path, read_record(path, space.comm), space)


def check_on_any_ranks(path, element):
    space = FunctionSpace(load_mesh(path), element)
    expected = read_record(path, space.comm)["signature"]
    first, _, zero = load(path, space)
    assert signature(space, first) == pytest.approx(expected, rel=1e-13), path
    assert not zero.any()
    return space


@pytest.mark.parametrize("name", CASES)
def test_the_same_ranks_get_the_same_bits(tmp_path, name):
    make_mesh, element = CASES[name]
    space = FunctionSpace(make_mesh(), element)
    saved = save(tmp_path / "state.h5", space)
    for target in space, FunctionSpace(load_mesh(tmp_path / "state.h5"), element):
        assert np.array_equal(load(tmp_path / "state.h5", target), saved)


ON_TWO_RANKS = """
from test_stored_elements import *

for name, (_, ufl_element) in CASES.items():
    space = check_on_any_ranks(name + ".h5", ufl_element)
    saved = save(name + ".h5", space)
    assert np.array_equal(load(name + ".h5", space), saved), name
with pytest.raises(ValueError, match="Quadrature.*oriented.*mpiexec -n 1"):
    check_on_any_ranks("lopsided.h5", LOPSIDED)
with pytest.raises(ValueError, match="integral.*oriented.*mpiexec -n 1"):
    load("old.h5", FunctionSpace(load_mesh("old.h5"), CASES["integral"][1]))
"""


@pytest.mark.sweep
def test_from_one_rank_to_two_and_back(tmp_path):
    for name, (make_mesh, element) in {**CASES, "lopsided": (square, LOPSIDED)}.items():
        save(tmp_path / f"{name}.h5", FunctionSpace(make_mesh(), element))
    save_as_version_1(tmp_path / "old.h5", FunctionSpace(square(), CASES["integral"][1]))
    # With mpi4py as the runner, a failure on one rank ends the other.
    run_python("-m", "mpi4py", "-c", ON_TWO_RANKS, ranks=2, cwd=tmp_path)
    for name, (_, element) in CASES.items():
        check_on_any_ranks(tmp_path / f"{name}.h5", element)


def test_a_stepper_resumes_with_a_macro_element(tmp_path):
    V = FunctionSpace(square(), CASES["RT alfeld"][1])
    u, mu, v = as_function(V, random_values(V)), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(inner(u, u) / 2 * dx, u, (mu[1] * v[0] - mu[0] * v[1]) * dx)
    stepper = TimeStepper(system, AVF(), Constant(0), 0.1)
    stepper.run(0.2, checkpoint=tmp_path / "state.h5")
    saved = values(u)
    stepper.run(0.4)
    stepper.load(tmp_path / "state.h5")
    assert np.array_equal(values(u), saved)


def test_raw_values_in_another_basis_are_not_trusted(tmp_path):
    """As if a later Firedrake had scaled its basis."""
    path, space = tmp_path / "state.h5", FunctionSpace(square(), CASES["RT alfeld"][1])
    saved = save(path, space)
    record = read_record(path, space.comm)
    with h5py.File(path, "a") as file:
        file["firedrake_pavf/level_0_field_0"][:] *= 2
    for found, expected in zip(read_levels(path, record, space), saved, strict=True):
        assert found == pytest.approx(expected, rel=0, abs=1e-13 * expected.max())


@pytest.mark.parametrize(
    ("written", "other"),
    [
        (element("DG", 3, "equispaced"), element("DG", 3)),
        (element("CG", 4, "integral"), element("CG", 4)),
        (element("RT", 1), element("RT", 1, "point")),
    ],
)
def test_another_variant_is_refused(tmp_path, written, other):
    mesh = square()
    save(tmp_path / "state.h5", FunctionSpace(mesh, written))
    with pytest.raises(ValueError, match="another space"):
        load(tmp_path / "state.h5", FunctionSpace(mesh, other))


@pytest.mark.parametrize(
    ("family", "degree", "first", "second"),
    [
        ("CG", 3, None, "gll"),
        ("CG", 2, None, "equispaced"),
        ("CG", 2, "iso", "spectral, iso(2)"),
        ("DG", 1, None, "gl"),
        ("RT", 1, "alfeld", "Alfeld,integral(0)"),
    ],
)
def test_spellings_of_one_basis_are_equal(family, degree, first, second):
    elements = [element(family, degree, variant) for variant in (first, second)]
    assert describe(elements[0]) == describe(elements[1])
    spaces = [FunctionSpace(square(), e) for e in elements]
    first, second = (signature(space, random_values(space)) for space in spaces)
    assert first == pytest.approx(second, rel=1e-13)


def test_descriptions_never_change():
    assert {name: describe(CASES[name][1]) for name in ("enriched", "symmetric", "extruded")} == {
        "enriched": "Vector(Enriched(Lagrange(1), Bubble(3)))",
        "symmetric": "Tensor(Bernstein(2), symmetric)",
        "extruded": "Enriched(HDiv(TensorProduct(Lagrange(2), Discontinuous Lagrange(1))), "
        "HDiv(TensorProduct(Discontinuous Lagrange(1), Lagrange(2))))",
    }
    assert describe(LOPSIDED) == "Quadrature(3, canonical)"


def save_as_version_1(path, space):
    u, element = as_function(space, random_values(space)), space.ufl_element()
    is_lagrange = "Lagrange" in element.family()
    stored = u if is_lagrange else Function(discontinuous_embedding(space)).interpolate(u)
    facts = {"family": element.family(), "degree": [element.degree()]}
    facts.update(shape=list(space.value_shape), size=int(space.dim()))
    record = {"space": [facts], "stored_levels": 1}
    write_file(path, space.mesh(), {"level_0_field_0": stored}, record)
    with h5py.File(path, "a") as file:
        file["firedrake_pavf"].attrs["format_version"] = 1
    return values(u)


def test_version_1(tmp_path):
    path, mesh = tmp_path / "old.h5", square()
    assert read_record(ROOT / "tests" / "data" / "checkpoint_v1.h5", mesh.comm)["version"] == 1
    space = FunctionSpace(mesh, CASES["integral"][1])
    saved = save_as_version_1(path, space)
    assert np.array_equal(load(path, space), [saved])
    with pytest.raises(ValueError, match="another space"):
        load(path, FunctionSpace(mesh, "CG", 4))
    space = FunctionSpace(mesh, CASES["RT alfeld"][1])
    saved = save_as_version_1(path, space)
    assert load(path, space)[0] == pytest.approx(saved, abs=1e-13)
    space = FunctionSpace(mesh, "RT", 1, variant="iso")
    save_as_version_1(path, space)
    with pytest.raises(ValueError, match="did not store Raviart-Thomas.1, iso. exactly"):
        load(path, space)
