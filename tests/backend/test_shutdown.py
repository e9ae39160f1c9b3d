"""Scripts on two ranks end. An alarm ends those that hang."""

from equations import rigid_body, run_python

from firedrake_pavf.backend import assembly

ONE_RANK_KEEPS_AN_OBJECT = """
import signal
from firedrake import COMM_WORLD, PETSc
from firedrake_pavf.backend.shutdown import keep_world_alive

keep_world_alive(COMM_WORLD.Split(key=-COMM_WORLD.rank))
part = PETSc.KSP().create().getPC()
if COMM_WORLD.rank:
    del part
signal.alarm(120)
"""

ONE_RANK_USES_THE_PACKAGE = """
import signal
from firedrake import *

ensemble = Ensemble(COMM_WORLD, 1)
PETSc.KSP().create()  # on all ranks, which free it at exit
if ensemble.ensemble_comm.rank == 0:
    from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper

    V = VectorFunctionSpace(UnitIntervalMesh(1, comm=ensemble.comm), "DG", 0, dim=2)
    u, mu, v = Function(V).assign(1), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(inner(u, u) / 2 * dx, u, (mu[1] * v[0] - mu[0] * v[1]) * dx)
    TimeStepper(system, AVF(), Constant(0), 0.01).run(0.02)
COMM_WORLD.barrier()
signal.alarm(120)
"""


def test_a_script_ends_when_its_ranks_have_freed_different_objects():
    run_python("-c", ONE_RANK_KEEPS_AN_OBJECT, ranks=2)


def test_a_script_ends_when_only_one_member_of_an_ensemble_imports_the_package():
    run_python("-c", ONE_RANK_USES_THE_PACKAGE, ranks=2)


def test_making_a_system_gives_that_protection(monkeypatch):
    asked = []
    monkeypatch.setattr(assembly, "keep_world_alive", asked.append)
    case = rigid_body()
    assert asked and all(comm == case.u.comm for comm in asked)
