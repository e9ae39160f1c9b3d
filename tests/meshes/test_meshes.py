import numpy as np
import pytest
from equations import ROOT, run_python
from firedrake import *

from firedrake_pavf import load_mesh, read_mesh
from firedrake_pavf.storage.file_format import write_file

GENERATE = """
import itertools, gmsh

def start(**options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for option, value in {"MeshSizeMax": 0.5, **options}.items():
        gmsh.option.setNumber("Mesh." + option, value)

def write(name, dimension=2, groups=(), tilt=0, faces=(1,), **options):
    start(**options)
    if dimension == 3:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    else:
        gmsh.model.occ.addRectangle(0, 0, 0, 3, 2)
        gmsh.model.occ.rotate([(2, 1)], 0, 0, 0, 1, 0, 0, tilt)
        gmsh.model.occ.addPoint(9, 9, 0)  # like the centre of an arc, in no cell
    gmsh.model.occ.synchronize()
    for group in groups:
        gmsh.model.addPhysicalGroup(group, list(faces), 7, name="paroi éloignée")
    gmsh.model.mesh.generate(dimension)
    gmsh.write(name + ".msh")
    gmsh.finalize()

def write_overlapping(name, partitions=0, periodic=False, **options):
    start(**options)
    geo = gmsh.model.geo
    for x, y in (0, 0), (1, 0), (3, 0), (3, 2), (1, 2), (0, 2):
        geo.addPoint(x, y, 0)
    for ends in (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (1, 6), (2, 5):
        geo.addLine(*ends)
    for loop in [1, 7, 5, -6], [2, 3, 4, -7]:
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.addPhysicalGroup(1, [-1, 2], 1)
    geo.addPhysicalGroup(1, [1, 2, 3, 4, 5, -6], 2)
    geo.addPhysicalGroup(1, [7], 3)
    geo.addPhysicalGroup(2, [1, 2], 3)
    for tag in range(11, 16):
        geo.addPhysicalGroup(1, [1], tag)
        geo.addPhysicalGroup(2, [2 if tag < 15 else -2], tag)
    geo.synchronize()
    if periodic:
        gmsh.model.mesh.setPeriodic(1, [3], [6], [1, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.partition(partitions)
    gmsh.write(name + ".msh")
    gmsh.finalize()

def write_bent(name, dimension, periodic=False, **options):
    # The unit cube under a quadratic map, which second-order elements represent exactly.
    start(ElementOrder=2, MeshSizeMax=0.34, **options)
    geo = gmsh.model.geo
    shape = [(0, geo.addPoint(0, 0, 0))]
    for axis in range(dimension):
        structured = {"numElements": [3], "recombine": "RecombineAll" in options}
        shape = geo.extrude(shape, *(axis == i for i in range(3)), **structured)[1:2]
    geo.synchronize()
    side = gmsh.model.getEntities(dimension - 1)[0][1]
    for tag in 1, 2:
        gmsh.model.addPhysicalGroup(dimension, [shape[0][1]], tag)
        gmsh.model.addPhysicalGroup(dimension - 1, [side], tag)
    if periodic:
        gmsh.model.mesh.setPeriodic(1, [2], [1], [1, 0, 0, 0, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(dimension)
    nodes, points, _ = gmsh.model.mesh.getNodes()
    for node, (x, y, z) in zip(nodes, points.reshape(-1, 3)):
        gmsh.model.mesh.setNode(node, [x, y + x * x, z], [])
    gmsh.write(name + ".msh")
    gmsh.finalize()

for version, binary in (2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1):
    options = {"MshFileVersion": version, "Binary": binary}
    write_overlapping(f"overlapping-{version}-{binary}", **options)
    write_overlapping(f"partitioned-{version}-{binary}", 3, PartitionCreateGhostCells=1, **options)
    write_overlapping(f"periodic-{version}-{binary}", periodic=True, **options)
write_overlapping("part", 2, PartitionSplitMeshFiles=1, PartitionCreateGhostCells=1)
write_bent("lines", 1)
write_bent("triangles", 2, MshFileVersion=2.2)
write_bent("periodic triangles", 2, periodic=True)
write_bent("9 nodes", 2, RecombineAll=1, Binary=1)
write_bent("8 nodes", 2, RecombineAll=1, SecondOrderIncomplete=1)
write_bent("tetrahedra", 3, MshFileVersion=2.2)
write_bent("hexahedra", 3, RecombineAll=1)
for version, binary, groups in itertools.product((2.2, 4.1), (0, 1), ((), (1, 2))):
    name = f"{version}-{binary}-{bool(groups)}"
    write(name, groups=groups, MshFileVersion=version, Binary=binary)
write("box", dimension=3)
write("closed surface", dimension=3, groups=(2,), faces=range(1, 7))
write("only curves", groups=(1,))
write("tilted", tilt=0.3)
write("old", MshFileVersion=1)
write("cubic", ElementOrder=3)
write("curved", ElementOrder=2)
write("parametric", SaveParametric=1)
write("quadrilaterals", RecombineAll=1)
write("mixed", RecombineAll=1, RecombinationAlgorithm=0)
write("mixed and curved", RecombineAll=1, RecombinationAlgorithm=0, ElementOrder=2)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    run_python("-c", GENERATE, cwd=folder)
    whole = (folder / "4.1-0-True.msh").read_bytes()
    (folder / "empty.msh").touch()
    (folder / "truncated.msh").write_bytes(whole[: len(whole) // 2])
    (folder / "damaged.msh").write_bytes(whole.replace(b"$EndNodes", b"x"))
    (folder / "future.msh").write_bytes(whole.replace(b"4.1 0 8", b"5 0 8"))
    (folder / "bad entities.msh").write_bytes(whole.replace(b"$Entities\n", b"$Entities\n99 "))
    bare = (folder / "overlapping-4.0-0.msh").read_bytes().replace(b"Entities", b"Other")
    (folder / "bare.msh").write_bytes(bare)
    (folder / "script.msh").write_bytes((ROOT / "tests" / "data" / "square.geo").read_bytes())
    return folder


def assert_is_the_rectangle(mesh, tagged):
    assert assemble(1 * dx(mesh)) == pytest.approx(6)
    assert assemble(1 * ds(mesh)) == pytest.approx(10)
    V = FunctionSpace(mesh, "CG", 1)
    assert assemble(TestFunction(V) * dx).dat.data_ro.min() > 0
    assert not tagged or assemble(1 * ds(7, domain=mesh)) == pytest.approx(3)


@pytest.mark.parametrize("tagged", [False, True])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_formats(folder, tmp_path, version, binary, tagged):
    data = (folder / f"{version}-{binary}-{tagged}.msh").read_bytes()
    windows = data.replace(b"\n", b"\r\n")
    variants = (
        [data]
        if binary
        else [data, windows, b"\xef\xbb\xbf" + windows, windows.decode().encode("utf-16")]
    )
    path = tmp_path / "mes maillages" / "carré $1, ${x}.MSH"
    path.parent.mkdir()
    for variant in variants:
        path.write_bytes(variant)
        assert_is_the_rectangle(read_mesh(path, dimension=2), tagged)


def test_other_shapes(folder):
    assert_is_the_rectangle(read_mesh(folder / "quadrilaterals.msh"), False)
    assert_is_the_rectangle(read_mesh(folder / "tilted.msh"), False)
    assert_is_the_rectangle(read_mesh(folder / "curved.msh"), False)
    assert assemble(1 * dx(read_mesh(folder / "box.msh", 3))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.2 0 8", "2.200000 0 8"),
        ("2.2 0 8", "2 0 8"),
        ("2.2 0 8", "2.1\t0\t4"),
        ("$MeshFormat", "$Comments\nmy exporter writes\n$Nodes\n$EndComments\n$MeshFormat"),
        ("$MeshFormat", "written by my exporter\n$MeshFormat"),
        ("$Nodes", "$Units\nmm\n$EndUnits\n$Nodes"),
        (" 1 2 7 1 ", " 1 2 -7 1 "),
    ],
)
def test_what_other_exporters_write(folder, tmp_path, old, new):
    text = (folder / "2.2-0-True.msh").read_text("utf-8")
    assert old in text
    (tmp_path / "other.msh").write_text(text.replace(old, new), "utf-8")
    assert_is_the_rectangle(read_mesh(tmp_path / "other.msh"), True)


def test_a_plain_file_gives_firedrakes_own_mesh():
    path = ROOT / "tests" / "data" / "square.msh"
    ours, theirs = read_mesh(path), Mesh(str(path))
    assert np.array_equal(ours.coordinates.dat.data_ro, theirs.coordinates.dat.data_ro)
    assert list(ours.exterior_facets.unique_markers) == list(theirs.exterior_facets.unique_markers)


def check_overlapping_groups(path):
    mesh = read_mesh(path)
    rim = 6 if path.name.startswith("periodic") else 10
    sizes = [(dx, 6), (dx(3), 6), (dx(11), 4), (dx(15), 4), (dS(3), 2)]
    sizes += [(ds, rim), (ds(1), 3), (ds(2), rim), (ds(15), 1)]
    for measure, size in sizes:
        assert assemble(1 * measure(domain=mesh)) == pytest.approx(size), (path, measure)
    assert set(mesh.exterior_facets.unique_markers) == {1, 2, 3, 11, 12, 13, 14, 15}


@pytest.mark.parametrize("kind", ["overlapping", "partitioned", "periodic"])
@pytest.mark.parametrize("format", ["2.2-0", "2.2-1", "4.0-0", "4.1-0", "4.1-1"])
def test_overlapping_groups(folder, kind, format):
    check_overlapping_groups(folder / f"{kind}-{format}.msh")


ARC = np.sqrt(5) / 2 + np.arcsinh(2) / 4  # the length of y = x² over [0, 1]
BENT = ["lines", "triangles", "periodic triangles", "9 nodes", "8 nodes", "tetrahedra", "hexahedra"]


def check_bent(mesh):
    x = SpatialCoordinate(mesh)
    dimension = mesh.topological_dimension
    size, side = {1: (ARC, 1), 2: (1, ARC), 3: (1, 1)}[dimension]
    height = 0 if dimension == 1 else 1 / 2
    assert assemble((x[1] - x[0] ** 2) * dx(degree=4)) == pytest.approx(height, abs=1e-11)
    assert assemble(1 * dx(2, domain=mesh, degree=12)) == pytest.approx(size, rel=1e-9)
    facets = dS if mesh.coordinates.function_space().finat_element.is_dg() else ds
    assert assemble(1 * facets(2, domain=mesh, degree=12)) == pytest.approx(side, rel=1e-9)


@pytest.mark.parametrize("name", BENT)
def test_second_order_elements_are_curved_also_in_a_checkpoint(folder, tmp_path, name):
    mesh = read_mesh(folder / f"{name}.msh")
    check_bent(mesh)
    write_file(tmp_path / "mesh.h5", mesh, {}, {})
    check_bent(load_mesh(tmp_path / "mesh.h5"))


ON_TWO_RANKS = """
import pathlib
from test_meshes import *

for name in "overlapping-2.2-1", "overlapping-4.0-0", "partitioned-4.1-1", "periodic-2.2-0":
    check_overlapping_groups(pathlib.Path(name + ".msh"))
for name in "lines", "triangles", "periodic triangles", "8 nodes", "tetrahedra":
    check_bent(read_mesh(name + ".msh"))
assert_is_the_rectangle(read_mesh("curved.msh"), False)
with pytest.raises(ValueError, match="partitions"):
    read_mesh("part_1.msh")
"""


def test_on_two_ranks(folder):
    assert run_python("-c", ON_TWO_RANKS, ranks=2, cwd=folder).returncode == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing", "No such file"),
        ("empty", "not a Gmsh mesh"),
        ("script", "not a Gmsh mesh"),
        ("truncated", "truncated"),
        ("damaged", "damaged"),
        ("bad entities", "damaged"),
        ("old", "format 1. .*format 2.2 or 4.1"),
        ("future", "format 5. .*format 2.2 or 4.1"),
        ("bare", "format 4.0 but no .Entities"),
        ("parametric", "parametric nodes"),
        ("part_1", "1 of 2 partitions"),
        ("box", "is a 3D mesh, but a 2D mesh is needed"),
        ("only curves", "1D mesh.*physical groups"),
        ("tilted", "extends in 3 dimensions"),
        ("cubic", "order 3.*-order 2"),
        ("mixed and curved", "one kind of cell"),
        ("mixed", "one kind of cell"),
    ],
)
def test_one_line_names_the_cause(folder, name, message):
    with pytest.raises((OSError, ValueError), match=message) as caught:
        read_mesh(folder / f"{name}.msh", dimension=2)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("demo", "ranks"), [("gross_pitaevskii", 1), ("klein_gordon", 2)])
@pytest.mark.sweep(but=["gross_pitaevskii-1"])
def test_a_demo_shows_that_line_and_no_traceback(folder, demo, ranks):
    script = ROOT / "demos" / f"{demo}.py"
    result = run_python(script, "--mesh", folder / "box.msh", ranks=ranks, check=False)
    assert result.returncode == 1
    assert result.stderr.count("is a 3D mesh") == 1
    assert "Traceback" not in result.stderr
    assert ranks > 1 or len(result.stderr.splitlines()) == 1


def gmsh_2(path, nodes, elements):
    sections = [
        f"${name}\n{len(rows)}\n" + "\n".join(rows) + f"\n$End{name}\n"
        for name, rows in (("Nodes", nodes), ("Elements", elements))
    ]
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(sections))
    return path


def test_the_group_0_is_none(tmp_path):
    nodes = ["1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0", "5 2 0 0", "6 2 1 0"]
    elements = ["1 1 2 0 5 5 6", "2 2 2 0 1 1 2 3", "3 2 2 0 1 1 3 4"]
    assert assemble(
        1 * dx(read_mesh(gmsh_2(tmp_path / "a.msh", nodes, elements)))
    ) == pytest.approx(1)


def test_noise_in_z_is_dropped_from_a_mesh_that_is_meant_flat(tmp_path):
    def square(z):
        nodes = ["1 0 0 0", "2 1 0 0", f"3 1 1 {z}", f"4 0 1 {z}"]
        return gmsh_2(tmp_path / "a.msh", nodes, ["1 2 2 1 1 1 2 3", "2 2 2 1 1 1 3 4"])

    assert read_mesh(square(1e-7), dimension=2).geometric_dimension == 2
    with pytest.raises(ValueError, match="extends in 3 dimensions"):
        read_mesh(square(1e-3), dimension=2)
