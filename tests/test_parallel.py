"""Two ranks give what one does. Each test builds its serial twin on COMM_SELF."""

import gc
import resource

import numpy as np
import pytest
from equations import *
from firedrake import *
from mpi4py import MPI

from benchmarks.parasitic_problems import nls_on
from firedrake_pavf import *
from firedrake_pavf.solvers.factors.frontal import subdomain


def square(comm):
    return Mesh(str(ROOT / "tests" / "data" / "square.msh"), comm=comm)


def line(comm):
    return gkdv(mesh=PeriodicIntervalMesh(100, 40, comm=comm))


def condensate(comm):
    case = gross_pitaevskii(mesh=square(comm))
    case.u.assign(1.5 * case.u)
    return case


def run(case, scheme, end, **options):
    x = SpatialCoordinate(case.u.function_space().mesh().unique())
    first = case.u[-1 % case.u.ufl_shape[0]] if case.u.ufl_shape else case.u
    stepper = case.stepper(scheme, 0.02, **options)
    history = stepper.run(end, functionals={"moment": x[0] ** 2 * first * dx})
    return stepper, history


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("make_case", "scheme", "options"),
    [
        (line, PAVF(levels=3), {}),
        (line, Kahan(), {}),
        (line, Furihata(), {}),
        (condensate, PAVF(), {}),
        (condensate, AVF(), {}),
        (condensate, PAVF(), {"auxiliary": True}),
        (condensate, PAVF(), {"fast_path": False}),
        (condensate, PAVF(), {"solver_parameters": presets.FRESH_LU}),
        (condensate, PAVF(), {"solver_parameters": presets.ITERATIVE}),
        (lambda comm: acoustics(square(comm)), PAVF(), {}),
    ],
)
@pytest.mark.grid(most=5)
def test_matches_the_serial_run(make_case, scheme, options):
    _, serial = run(make_case(COMM_SELF), scheme, 0.51, **options)
    _, parallel = run(make_case(COMM_WORLD), scheme, 0.51, **options)
    for name in serial.names:
        assert parallel[name] == pytest.approx(serial[name], rel=1e-11, abs=1e-11)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("dt", "narrow", "kind"),
    [(0.5, True, "python"), (0.002, False, "asm"), (0.5, False, "telescope")],
)
def test_the_ways_to_share_a_factorisation(monkeypatch, dt, narrow, kind):
    """Where the cut is too wide, subdomains stand in if they are nearly exact."""
    if not narrow:
        monkeypatch.setattr(subdomain, "_WIDEST_CUT", 0)
    moments = []
    for comm in COMM_SELF, COMM_WORLD:
        case = gross_pitaevskii(mesh=SquareMesh(40, 40, 2 * pi, comm=comm))
        stepper = case.stepper(AVF(), dt)
        moments.append(stepper.run(3 * dt, functionals={"real": case.u[0] ** 2 * dx})["real"])
    assert stepper.snes.ksp.pc.getType() == kind
    assert moments[1] == pytest.approx(moments[0], rel=1e-11)


@pytest.mark.parallel(2)
def test_the_guard_restarts_at_the_same_steps():
    (one, serial), (two, parallel) = (
        run(Case(nls_on(square(comm))), PAVF(theta=1), 6) for comm in (COMM_SELF, COMM_WORLD)
    )
    assert two.restarts == one.restarts > 0
    assert parallel["moment"] == pytest.approx(serial["moment"], abs=1e-8)
    assert parallel.drift().max() < 1e-12


@pytest.mark.parallel(2)
def test_loose_solves_with_the_correction():
    case = line(COMM_WORLD)
    parameters = presets.ITERATIVE | {"ksp_rtol": 1e-6}
    stepper = case.stepper(PAVF(), 0.02, solver_parameters=parameters, restore_invariant=True)
    history = stepper.run(1, functionals={"integral": case.u * dx})
    assert max(history.drift().max(), history.drift("integral").max()) < 1e-12
    assert case.error(1) < 1e-3


@pytest.mark.parallel(2)
def test_a_change_on_one_rank_restarts_both():
    case = line(COMM_WORLD)
    stepper = case.stepper(PAVF(), 0.02)
    take_steps(stepper, 4)
    case.u.dat.data[:] *= 1 + 1e-3 * COMM_WORLD.rank
    start = case.u.copy(deepcopy=True)
    take_steps(stepper, 4)
    found = case.u.copy(deepcopy=True)
    case.u.assign(start)
    take_steps(case.stepper(PAVF(), 0.02), 4)
    assert distance(found, case.u) < 1e-12


@pytest.mark.parallel(2)
@pytest.mark.parametrize("changed", ["coefficient", "mesh", "u"])
@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.grid(most=3)
def test_a_write_through_a_kept_view_reaches_the_halos(changed, fast_path):
    energies = []
    for comm in COMM_SELF, COMM_WORLD:
        old = nls_on(square(comm))
        mesh = old.u.function_space().mesh()
        weight = Function(FunctionSpace(mesh, "CG", 1)).assign(1)
        view = {"coefficient": weight, "mesh": mesh.coordinates, "u": old.u}[changed].dat.data
        system = HamiltonianSystem(old.H + weight * old.u**2 * dx, old.u, old.operator)
        stepper = Case(system).stepper(PAVF(), 0.01, fast_path=fast_path)
        stepper.run(0.03)
        view *= 1.2
        energies.append(stepper.run(0.1).energy)
    assert energies[1] == pytest.approx(energies[0], rel=1e-11)


@pytest.mark.parallel(2)
def test_file_errors_reach_every_rank(tmp_path):
    folder = COMM_WORLD.bcast(tmp_path)
    stepper = line(COMM_WORLD).stepper(PAVF(), 0.02)
    history = stepper.run(0.1, checkpoint=folder / "state.h5")
    stepper.load(folder / "state.h5")
    for action in (stepper.load, load_mesh, read_mesh, history.write_csv):
        with pytest.raises(FileNotFoundError):
            action(folder / "missing" / "file")
    with pytest.raises(IsADirectoryError):
        stepper.save(folder)
    with pytest.raises(ValueError, match="not a Gmsh mesh"):
        read_mesh(folder / "state.h5")


def resident_megabytes():
    gc.collect()
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 2**20


@pytest.mark.parallel([1, 2])
@pytest.mark.grid(most=1)
@pytest.mark.sweep
def test_memory_is_flat():
    gc.freeze()  # What earlier tests have left takes seconds to go through.
    stepper = Case(nls_on(SquareMesh(8, 8, 2 * pi))).stepper(PAVF(theta=1), 0.01)
    stepper.run(10, record_every=1000)
    before, restarts = resident_megabytes(), stepper.restarts
    stepper.run(50, record_every=1000)
    stepper.run(52, functionals={"area": 1 * dx(stepper.levels()[0].function_space().mesh())})
    assert stepper.restarts > restarts
    # One leaked vector a step would be 19 MB.
    assert COMM_WORLD.allreduce(resident_megabytes() - before, MPI.MAX) < 3
    assert np.isfinite(stepper.energy())
