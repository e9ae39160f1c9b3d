"""What ParaView finds in the output, and names in any script."""

import os
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from equations import ROOT, python_command
from firedrake import *
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, load_mesh, plot_field, read_mesh
from firedrake_pavf.backend.files import native_path
from firedrake_pavf.running.frame_list import FrameList
from firedrake_pavf.running.paraview import ParaViewWriter


def frames(path):
    """Each frame's time, points and arrays by name, as VTK's own reader sees them."""
    found = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        data = grid.GetPointData()
        arrays = {
            data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
            for i in range(data.GetNumberOfArrays())
        }
        found.append(
            (float(entry.get("timestep")), vtk_to_numpy(grid.GetPoints().GetData()), arrays)
        )
    return found


def heat(mesh, start, dt, name="u"):
    V = FunctionSpace(mesh, "CG", 1)
    u, mu, v = Function(V, name=name).assign(2), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(u**2 / 2 * dx, u, dissipation=inner(grad(mu), grad(v)) * dx)
    return TimeStepper(system, AVF(), Constant(start), dt)


def test_a_stepper_on_a_new_mesh_goes_on_and_a_second_try_starts_afresh(tmp_path):
    def run(cells, start, end):
        heat(UnitIntervalMesh(cells), start, 0.1).run(end, output=tmp_path / "u.pvd")
        return [(round(time, 9), len(points) - 1) for time, points, _ in frames(tmp_path / "u.pvd")]

    run(4, 0, 0.3)
    assert run(8, 0.3, 0.4) == [(0, 4), (0.1, 4), (0.2, 4), (0.3, 8), (0.4, 8)]
    assert run(6, 0.15, 0.25) == [(0, 4), (0.1, 4), (0.15, 6), (0.25, 6)]
    assert run(5, 0, 0.1) == [(0, 5), (0.1, 5)]


@pytest.mark.parametrize(
    ("old", "start", "dt", "new", "expected"),
    [
        ([0, 1, 2], 5, 1, [5], [0, 1, 2, 5]),
        ([0, 1, 2], -1, 1, [-1], [-1]),
        ([0, 1, 2], 2, 1e9, [2, 3], [0, 1, 2, 3]),
        ([0, 1, 2], 2, -1, [2, 1], [0, 1, 2, 1]),
        ([0, 1, 2], 2, 1, [3], [0, 1, 2, 3]),  # A frame stays until another takes its place.
        ([2], 2, 1, [3], [2, 3]),
        ([2], 2, 1, [2], [2]),
        ([0, 1, 0], 0, 1, [0], [0]),
        ([2, 1, 0], 2, -1, [2], [2]),
        ([2, 1, 0], 1, -1, [1], [2, 1]),
        ([0, 1e-15, 2e-15], 2e-15, 1e-15, [2e-15], [0, 1e-15, 2e-15]),
    ],
)
def test_which_frames_a_new_stepper_keeps(tmp_path, old, start, dt, new, expected):
    u, t = Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1), name="u"), Constant(0)
    for first, times in (old[0], old), (start, new):
        write = ParaViewWriter(tmp_path / "u.pvd", u, t.assign(first))
        write.begin(dt, continues=False)
        for time in times:
            t.assign(time)
            u.assign(time)
            write()
    found = frames(tmp_path / "u.pvd")
    assert [time for time, *_ in found] == [arrays["u[0]"][0] for *_, arrays in found] == expected


FOLDER, STEM, FIELD = "数据 & <données>", 'résultat "𝜓" 100%', 'ψ < 1 & "θ"'


def use_names_in_any_script():
    """Read, write and resume in the present folder."""
    mesh = read_mesh(f"{FOLDER}/{STEM}.msh")
    stepper = heat(Mesh(mesh.coordinates, name="網"), 0, 0.1, FIELD)
    files = {"output": f"{FOLDER}/{STEM}.pvd", "checkpoint": f"{FOLDER}/новая/{STEM}.h5"}
    stepper.run(0.1, **files)
    # As the name arrives in sys.argv
    files = {key: os.fspath(native_path(path)) for key, path in files.items()}
    resumed = heat(load_mesh(files["checkpoint"]), 0, 0.1, FIELD)
    resumed.load(files["checkpoint"])
    history = resumed.run(0.2, functionals={FIELD: lambda: 1}, **files)
    history.write_csv(f"{FOLDER}/{STEM}.csv")


ASCII_ONLY = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.mark.parametrize(("ranks", "locale"), [(1, {}), (2, ASCII_ONLY)])
@pytest.mark.sweep(only=["2-locale1"])
def test_names_in_any_script(tmp_path, monkeypatch, ranks, locale):
    folder = tmp_path / FOLDER
    folder.mkdir()
    (folder / f"{STEM}.msh").write_bytes((ROOT / "tests" / "data" / "square.msh").read_bytes())
    monkeypatch.chdir(tmp_path)
    if locale:
        script = "import test_output; test_output.use_names_in_any_script()"
        command, environment = python_command("-m", "mpi4py", "-c", script, ranks=ranks)
        environment |= {**locale, "TMPDIR": str(folder)}
        subprocess.run(command, env=environment, check=True, timeout=1200)
    else:
        use_names_in_any_script()
    found = frames(folder / f"{STEM}.pvd")
    assert [time for time, *_ in found] == [0, 0.1, 0.2]
    assert all(arrays[FIELD + "[0]"] == pytest.approx(2) for *_, arrays in found)
    assert (folder / "новая" / f"{STEM}.h5").exists()
    assert (folder / f"{STEM}.csv").read_text("utf-8").splitlines()[0].endswith('"ψ < 1 & ""θ"""')


def test_short_runs_read_the_file_only_after_someone_else_has_written_it(tmp_path, monkeypatch):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, path, reads = Function(V, name="u").assign(1), tmp_path / "u.pvd", []
    system = HamiltonianSystem(
        u**2 / 2 * dx, u, dissipation=TrialFunction(V) * TestFunction(V) * dx
    )
    stepper = TimeStepper(system, AVF(), Constant(0), 0.25)
    listed = FrameList._listed
    monkeypatch.setattr(FrameList, "_listed", lambda self: reads.append(1) or listed(self))
    for end in (0.25, 0.5, 0.75):
        stepper.run(end, output=path)
    assert len(reads) == 1
    assert [time for time, *_ in frames(path)] == [0, 0.25, 0.5, 0.75]
    path.write_text("".join(x for x in path.read_text().splitlines(True) if '"0.25"' not in x))
    stepper.run(1, output=path)
    assert [time for time, *_ in frames(path)] == [0, 0.5, 0.75, 1]
    path.unlink()
    stepper.run(1.25, output=path)
    assert [time for time, *_ in frames(path)] == [1, 1.25]


def written(tmp_path, u):
    write = ParaViewWriter(tmp_path / "u.pvd", u, Constant(0))
    write.begin(1, continues=False)
    write()
    ((_, points, arrays),) = frames(tmp_path / "u.pvd")
    return points[:, 0], arrays


def test_vectors_of_any_element_and_length(tmp_path):
    mesh = IntervalMesh(3, 2)
    (x,) = SpatialCoordinate(mesh)
    spaces = [
        VectorFunctionSpace(mesh, "Hermite", 3, dim=2),
        VectorFunctionSpace(mesh, "CG", 1, dim=4),
    ]
    u = Function(MixedFunctionSpace(spaces), name="u")
    u.subfunctions[0].project(
        as_vector([x**3, 1 - x]), solver_parameters={"ksp_type": "preonly", "pc_type": "lu"}
    )
    u.subfunctions[1].interpolate(as_vector([x, 2 * x, 3 * x, 4 * x]))
    x, arrays = written(tmp_path, u)
    assert arrays.pop("u[0]") == pytest.approx(np.column_stack([x**3, 1 - x, 0 * x]))
    assert arrays == {f"u[1][{i}]": pytest.approx((i + 1) * x) for i in range(4)}


@pytest.mark.parametrize(("family", "scheme"), [("Quadrature", "default"), ("HDiv Trace", None)])
def test_a_field_without_point_values_shows_its_mean_in_each_cell(tmp_path, family, scheme):
    mesh = RectangleMesh(3, 1, 3, 1, quadrilateral=True)
    V = FunctionSpace(mesh, FiniteElement(family, quadrilateral, 1, quad_scheme=scheme))
    x, arrays = written(tmp_path, Function(V, name="u").interpolate(SpatialCoordinate(mesh)[0]))
    assert arrays["u[0]"] == pytest.approx(np.repeat(x.reshape(3, 4).mean(axis=1), 4))


def test_frames_on_the_same_axes_share_a_colour_bar():
    u = Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1))
    figure, axes = plt.subplots()
    for frame in range(1, 4):
        axes.clear()
        artist = plot_field(u.assign(frame), axes, f"frame {frame}", vmin=0, vmax=frame)
    _, bar = figure.axes
    assert (bar.get_ylabel(), bar.get_ylim()) == ("frame 3", artist.get_clim())
