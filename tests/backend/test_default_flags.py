"""The other tests compile at -O1. These run an equation of each kind with Firedrake's own flags."""

from equations import run_python

SCRIPT = """
from constrained_equations import *
from equations import *
from open_equations import *
from firedrake_pavf import *

def flow_in_3d():
    mesh = UnitCubeMesh(2, 2, 2)
    z, (x, y, w) = Function(taylor_hood(mesh)), SpatialCoordinate(mesh)
    stream = (x * (1 - x) * y * (1 - y) * w * (1 - w)) ** 2
    z.sub(0).interpolate(as_vector([stream.dx(1), -stream.dx(0), 0]))
    bcs = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    return Case(navier_stokes(z, 0.01, bcs=bcs))

for case, scheme in [
    (flow_in_3d(), AVF()),
    (gkdv(), PAVF()),
    (gross_pitaevskii(), Furihata(order=4)),
    (euler(), AVF()),
    (cahn_hilliard(), AVF(order=4)),
    (acoustics(UnitCubeMesh(2, 2, 2), degree=1), AVF()),
]:
    print(case.stepper(scheme, 0.01).run(0.03).drift().max(), flush=True)
"""


def test_the_equations_run(monkeypatch):
    monkeypatch.delenv("PYOP2_CFLAGS", raising=False)
    drifts = run_python("-W", "ignore", "-c", SCRIPT).stdout.split()
    assert [float(drift) < 1e-11 for drift in drifts] == [True] * 6
