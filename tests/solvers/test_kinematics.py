"""Steps that start from the drift of the displacement, against the plain forms."""

import pytest
from equations import Case
from firedrake import *

from firedrake_pavf import AVF, PAVF, HamiltonianSystem
from firedrake_pavf.solvers.problems.kinematics import Kinematics

# Whether the solver finds that the equation for q is a multiple of qₜ = p.
KINDS = {
    "steel": True,
    "clamped": True,
    "slipping": True,
    "pushed": False,  # The budget needs μ, which is then an unknown.
    "nonlinear": True,
    "graded": False,
    "relaxing": False,
    "coupled": False,
}


def membranes(kind):
    """Two of them, with their momenta first."""
    mesh = UnitSquareMesh(5, 4)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 1, dim=4), SpatialCoordinate(mesh)
    z, mu, v, t = Function(W), TrialFunction(W), TestFunction(W), Constant(0)
    density = Constant(7800 if kind == "steel" else 1)
    bump = x * (1 - x) * (1 + y)
    z.interpolate(as_vector([density * bump, 0, bump**2, bump / 2]))
    p, q = as_vector([z[0], z[1]]), as_vector([z[2], z[3]])
    H = (p**2 / density / (1 + x * (kind == "graded")) + density * grad(q) ** 2) / 2 + q[0] * q[1]
    H += {"nonlinear": q[0] ** 4, "coupled": 1e-3 * p[0] * p[1]}.get(kind, 0)
    more = {"dissipation": density * mu[0] * v[0] * ds(3)}
    if kind == "relaxing":
        more["source"] = -(q[0] * v[2] + q[1] * v[3]) * dx
    if kind == "pushed":
        more["source"] = sin(t) ** 3 * x * v[2] * dx
    if kind in ("clamped", "slipping"):  # The second's momentum does not move its end.
        more["bcs"] = DirichletBC(W, as_vector([0, 1, 0, 0]) if kind == "slipping" else 0, 1)
        more["bcs"].apply(z)
    operator = sum(mu[i] * v[i + 2] - mu[i + 2] * v[i] for i in range(2)) * dx
    case = Case(HamiltonianSystem(H * dx, z, operator, **more), t=t)
    return case, density


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(), AVF(order=4), PAVF(), AVF(order=3)], ids=repr)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.grid(most=4)
def test_the_drift_changes_no_result(kind, scheme, monkeypatch):
    drifts, drift = [], Kinematics.drift
    monkeypatch.setattr(Kinematics, "drift", lambda *x: drifts.append(1) or drift(*x))
    found = []
    for fast_path in (True, False):
        case, density = membranes(kind)
        stepper = case.stepper(scheme, 0.01, fast_path=fast_path)
        stepper.run(0.1)
        density.assign(1.5 * float(density))
        stepper.dt.assign(0.02)
        assert stepper.run(0.24).drift().max() < 1e-12
        found.append(case.u)
    fast, plain = (u.dat.data_ro for u in found)
    assert (abs(fast - plain) <= 1e-11 * abs(plain).max(axis=0)).all()
    assert bool(drifts) == KINDS[kind]
