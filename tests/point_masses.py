"""ODEs whose numbers are Constants, so that many tests share a few kernels."""

from dataclasses import dataclass

from equations import Case
from firedrake import *

from firedrake_pavf import HamiltonianSystem


@dataclass
class Mass(Case):
    @property
    def q(self):
        return float(self.u.dat.data_ro[0, 0])

    @property
    def p(self):
        return float(self.u.dat.data_ro[0, 1])

    def place(self, q, p):
        self.u.assign(Constant([q, p]))
        return self


def point_mass(stiffness=1.0, gravity=0.0, damping=None, force=None):
    """q″ = −stiffness q − gravity − damping q′ + force(t), at rest at q = 0."""
    V = VectorFunctionSpace(UnitIntervalMesh(COMM_WORLD.size), "DG", 0, dim=2)
    z, mu, v, t = Function(V), TrialFunction(V), TestFunction(V), Constant(0)
    H = (z[1] ** 2 / 2 + Constant(stiffness) * z[0] ** 2 / 2 + Constant(gravity) * z[0]) * dx
    system = HamiltonianSystem(
        H,
        z,
        (mu[1] * v[0] - mu[0] * v[1]) * dx,
        dissipation=None if damping is None else Constant(damping) * mu[1] * v[1] * dx,
        source=None if force is None else force(t) * v[1] * dx,
    )
    return Mass(system, None, t)


def whirled_mass(stiffness, forcing=None):
    """On a stiff spring, turning at the rate 1 with H = 0.5. PAVF cannot follow it."""
    V = VectorFunctionSpace(UnitIntervalMesh(COMM_WORLD.size), "DG", 0, dim=4)
    z, mu, v, t = Function(V), TrialFunction(V), TestFunction(V), Constant(0)
    z.assign(Constant([1, 0, 0, 1]))
    H = (z[2] ** 2 + z[3] ** 2) / 2 + Constant(stiffness) * (z[0] ** 2 + z[1] ** 2 - 1) ** 2 / 8
    if forcing is not None:
        H += Constant(forcing) * sin(t) * z[0]
    operator = (mu[2] * v[0] + mu[3] * v[1] - mu[0] * v[2] - mu[1] * v[3]) * dx
    return Case(HamiltonianSystem(H * dx, z, operator), None, t)
