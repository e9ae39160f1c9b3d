import shutil
import signal

import h5py
import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import cahn_hilliard, hot_wall

from benchmarks.parasitic_problems import LOST_RUNS
from firedrake_pavf import (
    AVF,
    PAVF,
    Furihata,
    HamiltonianSystem,
    PAVFWarning,
    TimeStepper,
    load_mesh,
)

VERSION_1 = ROOT / "tests" / "data" / "checkpoint_v1.h5"


def shallow_water_on_a_curved_sphere(mesh=None):
    if mesh is None:
        mesh = UnitIcosahedralSphereMesh(1, degree=2)
        mesh.init_cell_orientations(SpatialCoordinate(mesh))
    x = SpatialCoordinate(mesh)
    W = FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1)
    z = Function(W)
    z.sub(1).interpolate(1 + 0.1 * x[0] * x[2])
    (u, h), (mu, nu), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (h * inner(u, u) + h**2) / 2 * dx(degree=6)
    return Case(HamiltonianSystem(H, z, (nu * div(v) - div(mu) * w) * dx(degree=6)))


def hermite(mesh=None):
    mesh = mesh or PeriodicIntervalMesh(16, 2 * pi)
    V = FunctionSpace(mesh, "Hermite", 3)
    u = project(sin(SpatialCoordinate(mesh)[0]), V, solver_parameters={"pc_type": "lu"})
    return Case(HamiltonianSystem((u.dx(0) ** 2 / 2 - u**3 / 3) * dx, u, d_dx(V)))


CASES = {
    "periodic": lambda mesh=None: gkdv(5, mesh=mesh),
    "vector": lambda mesh=None: gross_pitaevskii(mesh=mesh),
    "mixed": lambda mesh=None: klein_gordon_soliton(mesh=mesh),
    "H(div)": lambda mesh=None: acoustics(mesh or unstructured_square()),
    "curved": shallow_water_on_a_curved_sphere,
    "Hermite": hermite,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("steps", [0, 1, 6])
@pytest.mark.grid(most=3)
def test_a_resumed_run_equals_the_unbroken_one(tmp_path, name, steps):
    path, case = tmp_path / "a folder" / "état.h5", CASES[name]()
    stepper = case.stepper(PAVF(levels=3), 0.02)
    take_steps(stepper, steps)
    stepper.save(path)
    stats = stepper.solver_stats()
    take_steps(stepper, 6)

    resumed_case = CASES[name](load_mesh(path))
    resumed = resumed_case.stepper(PAVF(levels=3), 1.0)
    resumed.load(path)
    assert resumed.solver_stats() == stats
    take_steps(resumed, 6)
    assert (float(resumed.t), float(resumed.dt)) == (float(stepper.t), 0.02)
    assert distance(resumed_case.u, case.u) < 1e-11
    assert resumed.invariant() == pytest.approx(stepper.invariant(), rel=1e-13)


def test_the_guard_resumes_too(tmp_path):
    run = LOST_RUNS["Klein-Gordon, θ = 1"]
    first, second = (TimeStepper(run.build(), PAVF(theta=1), Constant(0), run.dt) for _ in range(2))
    first.run(7)
    first.save(tmp_path / "state.h5")
    restarts = first.restarts
    second.load(tmp_path / "state.h5")
    assert second.run(20).energy == pytest.approx(first.run(20).energy, rel=1e-10)
    assert second.restarts == first.restarts > restarts


def test_going_back_on_the_same_stepper(tmp_path):
    case = gkdv()
    stepper = case.stepper(PAVF(), 0.02)
    stepper.run(0.1, checkpoint=tmp_path / "state.h5")
    stepper.run(0.2)
    expected = case.u.copy(deepcopy=True)
    stepper.load(tmp_path / "state.h5")
    stepper.run(0.2)
    assert distance(case.u, expected) < 1e-12


def test_another_equation_starts_afresh_and_says_so(tmp_path):
    case = gkdv()
    case.stepper(PAVF(), 0.02).run(0.1, checkpoint=tmp_path / "state.h5")
    saved = case.u.copy(deepcopy=True)
    faster = Case(HamiltonianSystem(case.system.H, case.u, 2 * case.system.operator))
    stepper = faster.stepper(PAVF(), 0.02)
    with pytest.warns(PAVFWarning, match="starts afresh"):
        stepper.load(tmp_path / "state.h5")
    take_steps(stepper, 4)
    found = case.u.copy(deepcopy=True)
    case.u.assign(saved)
    take_steps(faster.stepper(PAVF(), 0.02), 4)
    assert distance(found, case.u) < 1e-12


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_value(path):
    with h5py.File(path, "a") as file:
        names = []
        file.visit(names.append)
        name = next(n for n in names if "level_1" in n and isinstance(file[n], h5py.Dataset))
        file[name][3] += 1


def from_the_future(path):
    with h5py.File(path, "a") as file:
        file["firedrake_pavf"].attrs["format_version"] = 99


def foreign(path):
    with CheckpointFile(str(path), "w") as file:
        file.save_mesh(UnitIntervalMesh(2))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "truncated or damaged"),
        (flip_a_value, "truncated or damaged"),
        (lambda path: path.write_bytes(b""), "truncated or damaged"),
        (from_the_future, "version 99.*Upgrade"),
        (foreign, "not a firedrake_pavf checkpoint"),
    ],
)
def test_a_bad_file_is_named(tmp_path, damage, message):
    path, stepper = tmp_path / "state.h5", gkdv().stepper(PAVF(), 0.02)
    stepper.run(0.1, checkpoint=path)
    damage(path)
    for load in load_mesh, stepper.load:
        with pytest.raises(ValueError, match=message):
            load(path)


@pytest.mark.parametrize(
    ("options", "scheme", "message"),
    [
        ({}, AVF(), "another scheme.*PAVF.*AVF"),
        ({}, PAVF(theta=1), "another scheme"),
        ({"degree": 2}, PAVF(), "another space"),
        ({"length": 41}, PAVF(), "another mesh.*load_mesh"),
    ],
)
def test_a_file_from_another_run_changes_nothing(tmp_path, options, scheme, message):
    gkdv().stepper(PAVF(), 0.02).run(0.1, checkpoint=tmp_path / "state.h5")
    case = gkdv(**options)
    before, stepper = values(case.u), case.stepper(scheme, 0.5)
    with pytest.raises(ValueError, match=message):
        stepper.load(tmp_path / "state.h5")
    assert np.array_equal(values(case.u), before)
    assert (float(stepper.t), float(stepper.dt)) == (0, 0.5)


KILLED_WHILE_SAVING = """
import os, signal, sys
from equations import *
from firedrake_pavf import PAVF

stepper = gkdv().stepper(PAVF(), 0.02)
stepper.run(0.1, checkpoint=sys.argv[1])
CheckpointFile.save_function = lambda *args, **options: os.kill(os.getpid(), signal.SIGKILL)
stepper.run(0.2, checkpoint=sys.argv[1])
"""


def test_a_kill_during_a_save_leaves_the_previous_file(tmp_path):
    path = tmp_path / "state.h5"
    result = run_python("-c", KILLED_WHILE_SAVING, path, check=False)
    assert result.returncode == -signal.SIGKILL
    case = gkdv(mesh=load_mesh(path))
    stepper = case.stepper(PAVF(), 0.02)
    stepper.load(path)
    assert float(stepper.t) == 0.1
    assert case.error(0.1) < 1e-3
    stepper.save(path)
    assert [file.name for file in tmp_path.iterdir()] == ["state.h5"]


def version_1_case(mesh):
    """The system in the fixture, which was saved at t = 0.2 with PAVF(levels=3) and dt = 0.02."""
    return acoustics(mesh)


def test_version_1_opens(tmp_path):
    """The fixture is never written again: every release must open this very file."""
    case = version_1_case(load_mesh(shutil.copy(VERSION_1, tmp_path)))
    stepper = case.stepper(PAVF(levels=3), 1.0)
    stepper.load(tmp_path / VERSION_1.name)
    assert (float(stepper.t), float(stepper.dt), stepper.solver_stats().steps) == (0.2, 0.02, 10)
    stepper.run(0.4)
    unbroken = version_1_case(case.u.function_space().mesh().unique())
    unbroken.stepper(PAVF(levels=3), 0.02).run(0.4)
    assert distance(case.u, unbroken.u) < 1e-11


def test_version_2_opens(tmp_path):
    """This fixture was saved at t = 2 by PAVF() with dt = 0.2, which had fallen back."""
    path = shutil.copy(VERSION_1.with_name("checkpoint_v2.h5"), tmp_path)
    mesh = load_mesh(path)
    case, expected = camassa_holm(mesh=mesh), camassa_holm(mesh=mesh)
    stepper = case.stepper(PAVF(), 1.0)
    stepper.load(path)
    assert (float(stepper.t), float(stepper.dt), stepper.solver_stats().steps) == (2, 0.2, 10)
    history = stepper.run(2.4)
    expected.stepper(Furihata(), 0.2).run(2.4)
    assert distance(case.u, expected.u) < 1e-8  # The initial data are from an iterative solve.
    assert history.invariant == pytest.approx(3.4133013771488683, rel=1e-12)


def test_version_3_opens(tmp_path):
    """This fixture was saved at t = 3 by PAVF() with dt = 0.05, which had been stabilised."""
    path = shutil.copy(VERSION_1.with_name("checkpoint_v3.h5"), tmp_path)
    mesh = load_mesh(path)
    resumed, unbroken = (cahn_hilliard(mesh=mesh).stepper(PAVF(), 0.05) for _ in range(2))
    resumed.load(path)
    assert (float(resumed.t), resumed.solver_stats().steps, resumed.restarts) == (3, 60, 2)
    found, expected = resumed.run(3.5), unbroken.run(3.5)
    assert found.drift().max() < 1e-12
    for name in ("invariant", "energy", "dissipated"):
        assert found[name][-1] == pytest.approx(expected[name][-1], rel=1e-4)


def test_version_4_opens(tmp_path):
    """This fixture was saved at t = 3 by AVF(order=4), from dt = 3 with a tolerance of 1e-4."""
    path = shutil.copy(VERSION_1.with_name("checkpoint_v4.h5"), tmp_path)
    mesh = load_mesh(path)
    case, expected = cahn_hilliard(mesh=mesh), cahn_hilliard(mesh=mesh)
    stepper = case.stepper(AVF(order=4), 1.0)
    stepper.load(path)
    assert (float(stepper.t), stepper.solver_stats().steps, stepper.rejected_steps) == (3, 46, 11)
    assert stepper.run(3.5, 1e-4).drift().max() < 1e-12
    expected.stepper(AVF(order=4), 0.05).run(3.5)
    assert distance(case.u, expected.u) < 1e-3


def test_version_5_opens(tmp_path):
    """This fixture was saved by PAVF() with dt = 0.02, after a damped start and at a stop."""
    path = shutil.copy(VERSION_1.with_name("checkpoint_v5.h5"), tmp_path)
    mesh = load_mesh(path)
    case, expected = (hot_wall(lambda t: conditional(t > 0.11, 2.0, 1.0), mesh) for _ in range(2))
    stepper = case.stepper(PAVF(), 1.0)
    stepper.load(path)
    damped = stepper.run(0.31)["numerical_dissipation"]
    assert damped[0] == 0.00934873416342755 < damped[1]
    expected.stepper(PAVF(), 0.02).run(0.31, stops=[0.11])
    assert distance(case.u, expected.u) < 1e-10


def surface_and_number(mesh):
    top = Submesh(mesh, 1, 4)
    W = FunctionSpace(top, "CG", 2) * FunctionSpace(mesh, "R", 0)
    z, mu, v = Function(W), TrialFunction(W), TestFunction(W)
    H = z[0] ** 2 / 2 * dx(top) + z[1] ** 2 / 2 * dx(mesh)
    r = mu[0] * v[0] * dx(top) + mu[1] * v[1] * dx(mesh)
    return Case(HamiltonianSystem(H, z, dissipation=r)), SpatialCoordinate(top)[0]


def test_version_5_opens_with_a_submesh_and_a_number(tmp_path):
    """This fixture was saved by AVF() after two steps of 0.1, from x² and 3."""
    path = shutil.copy(VERSION_1.with_name("checkpoint_v5_submesh.h5"), tmp_path)
    case, x = surface_and_number(load_mesh(path))
    stepper = case.stepper(AVF(), 1.0)
    stepper.load(path)
    stepper.advance()
    assert errornorm((19 / 21) ** 3 * x**2, case.u.sub(0)) < 1e-14
    assert float(case.u.sub(1)) == pytest.approx(3 * (19 / 21) ** 3, rel=1e-14)


RESUME_ON_TWO_RANKS = """
import sys
from test_checkpoints import *

for name in sys.argv[2:]:
    path = f"{sys.argv[1]}/{name}.h5"
    stepper = CASES[name](load_mesh(path)).stepper(PAVF(), 1.0)
    stepper.load(path)
    stepper.run(0.2, checkpoint=path)
"""


@pytest.mark.parametrize("names", [["periodic", "H(div)"], list(CASES)], ids=["two", "all"])
@pytest.mark.sweep(only=["[all]"])
def test_from_one_rank_to_two_and_back(tmp_path, names):
    cases = {name: CASES[name] for name in names}
    for name, make_case in cases.items():
        make_case().stepper(PAVF(), 0.02).run(0.1, checkpoint=tmp_path / f"{name}.h5")
    run_python("-W", "error::UserWarning", "-c", RESUME_ON_TWO_RANKS, tmp_path, *cases, ranks=2)
    for name, make_case in cases.items():
        mesh = load_mesh(tmp_path / f"{name}.h5")
        resumed, unbroken = make_case(mesh), make_case(mesh)
        stepper = resumed.stepper(PAVF(), 1.0)
        stepper.load(tmp_path / f"{name}.h5")
        assert float(stepper.t) == 0.2
        stepper.run(0.3)
        unbroken.stepper(PAVF(), 0.02).run(0.3)
        assert distance(resumed.u, unbroken.u) < 1e-11, name
