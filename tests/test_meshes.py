import pytest
from equations import ROOT, run_python
from firedrake import *

from firedrake_pavf import read_mesh

GENERATE = """
import itertools, gmsh

def write(name, dimension=2, groups=(), tilt=0, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for option, value in {"MeshSizeMax": 0.5, **options}.items():
        gmsh.option.setNumber("Mesh." + option, value)
    if dimension == 3:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    else:
        gmsh.model.occ.addRectangle(0, 0, 0, 3, 2)
        gmsh.model.occ.rotate([(2, 1)], 0, 0, 0, 1, 0, 0, tilt)
        gmsh.model.occ.addPoint(9, 9, 0)  # like the centre of an arc, in no cell
    gmsh.model.occ.synchronize()
    for group in groups:
        gmsh.model.addPhysicalGroup(group, [1], 7, name="paroi éloignée")
    gmsh.model.mesh.generate(dimension)
    if "ElementOrder" in options:
        gmsh.model.mesh.setOrder(2)
    gmsh.write(name + ".msh")
    gmsh.finalize()

for version, binary, groups in itertools.product((2.2, 4.1), (0, 1), ((), (1, 2))):
    name = f"{version}-{binary}-{bool(groups)}"
    write(name, groups=groups, MshFileVersion=version, Binary=binary)
write("box", dimension=3)
write("only curves", groups=(1,))
write("tilted", tilt=0.3)
write("old", MshFileVersion=4.0)
write("curved", ElementOrder=2)
write("quadrilaterals", RecombineAll=1)
write("mixed", RecombineAll=1, RecombinationAlgorithm=0)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    run_python("-c", GENERATE, cwd=folder)
    whole = (folder / "4.1-0-True.msh").read_bytes()
    (folder / "empty.msh").touch()
    (folder / "truncated.msh").write_bytes(whole[: len(whole) // 2])
    (folder / "damaged.msh").write_bytes(whole.replace(b"$EndNodes", b"x"))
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
    assert assemble(1 * dx(read_mesh(folder / "box.msh", 3))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing", "No such file"),
        ("empty", "not a Gmsh mesh"),
        ("script", "not a Gmsh mesh"),
        ("truncated", "truncated"),
        ("damaged", "damaged"),
        ("old", "format 2.2 or 4.1"),
        ("box", "is a 3D mesh, but a 2D mesh is needed"),
        ("only curves", "1D mesh.*physical groups"),
        ("tilted", "extends in 3 dimensions"),
        ("curved", "curved elements"),
        ("mixed", "one kind of cell"),
    ],
)
def test_one_line_names_the_cause(folder, name, message):
    with pytest.raises((OSError, ValueError), match=message) as caught:
        read_mesh(folder / f"{name}.msh", dimension=2)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("demo", "ranks"), [("gross_pitaevskii", 1), ("klein_gordon", 2)])
def test_a_demo_shows_that_line_and_no_traceback(folder, demo, ranks):
    script = ROOT / "demos" / f"{demo}.py"
    result = run_python(script, "--mesh", folder / "box.msh", ranks=ranks, check=False)
    assert result.returncode == 1
    assert result.stderr.count("is a 3D mesh") == 1
    assert "Traceback" not in result.stderr
    assert ranks > 1 or len(result.stderr.splitlines()) == 1
