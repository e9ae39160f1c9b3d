"""Models with data for μ, defined fields, several meshes, numbers and prescribed values."""

import numpy as np
from controlled import Model
from firedrake import *

from firedrake_pavf import HamiltonianSystem


def made(build, **options):
    return build(Model(), **options)


def phases(m, fixed=True, reservoir="moving", unit=1.0):
    """Cahn-Hilliard, with c `fixed` on the left and the potential of a `reservoir` on the right."""
    (x,) = m.on(IntervalMesh(6, 3))
    V, size = FunctionSpace(m.mesh, "CG", 2), Constant(unit)
    m.unit = unit
    c = m.start(V, size * (1 + (cos(pi * x / 3) + 1) ** 2 / 20), size * (3 - x) * x / 9)
    mu, v, a = TrialFunction(V), TestFunction(V), m.number("data", 0.5)
    H = (((c / size) ** 2 - 1) ** 2 / 4 + m.number("real", 0.3, 0.1) * (c / size).dx(0) ** 2) * dx
    potential = {"moving": a * sin(m.t) ** 4 / size, "zero": 0}.get(reservoir, 0)
    m.system = HamiltonianSystem(
        H,
        c,
        dissipation=size**2 / 1000 * mu.dx(0) * v.dx(0) * dx,
        bcs=[DirichletBC(V, size * (1.2 + a * sin(m.t) ** 4 / 9), 1)] * fixed,
        mu_bcs=[DirichletBC(V, potential, 2)] * bool(reservoir),
    )
    m.dt = 0.1
    return m


def column(m, cells=8, storage=2.0):
    """Terzaghi's problem, in the displacement and the fluid content."""
    m.on(UnitIntervalMesh(cells))
    W = FunctionSpace(m.mesh, "CG", 3) * FunctionSpace(m.mesh, "CG", 2)
    z = m.start(W, [0.0, 0.0], [0.0, 0.1])
    (u, content), (_, mu), (_, v) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (u.dx(0) ** 2 + m.number("real", storage) * (content - u.dx(0)) ** 2) / 2 * dx + u * ds(2)
    m.system = HamiltonianSystem(
        H,
        z,
        dissipation=mu.dx(0) * v.dx(0) * dx,
        algebraic=[0],
        bcs=DirichletBC(W.sub(0), 0, 1),
        mu_bcs=DirichletBC(W.sub(1), 0, 2),
    )
    return m


def filtered(m, linear=False):
    """A wave whose speed, friction and source read a smoothed and saturated copy of it."""
    (x,) = m.on(PeriodicIntervalMesh(8, 2 * pi))
    V = FunctionSpace(m.mesh, "CG", 1)
    z = m.start(V * V, [sin(x) / 2 + 0.2, 0.0], [cos(x), 0.0])
    (u, y), (mu, _), (v, w) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    g = m.number("real", 0.5)
    m.system = HamiltonianSystem(
        (u**2 / 2 + u**3 / 6) * dx,
        z,
        (1 + y) * (mu.dx(0) * v - mu * v.dx(0)) / 2 * dx,
        dissipation=y**2 / 4 * mu * v * dx,
        source=y / 9 * v * dx,
        definitions=((y + (not linear) * y**3 - u * cos(m.t)) * w + g * y.dx(0) * w.dx(0)) * dx,
    )
    m.dt = 0.1
    return m


def tied(m, cells=4, degree=1, cubic=1.0):
    """A string tied to a mass of 1 by a spring of 2, whose force is an algebraic number."""
    (x,) = m.on(UnitIntervalMesh(cells))
    V, R = FunctionSpace(m.mesh, "CG", degree), FunctionSpace(m.mesh, "R", 0)
    W = V * V * R * R * R
    z = m.start(W, [x / 4, 0.0, 0.5, 0.2, 0.0], [x, x, 0.3, 0.1, 0.0])
    (u, p, q, P, force), mu, v = split(z), TrialFunctions(W), TestFunctions(W)
    spring = force * (q - u) - force**2 / (2 * m.number("real", 2.0))
    H = (p**2 + u.dx(0) ** 2 + P**2 + cubic * q**4) / 2 * dx + spring * ds(2)
    operator = (mu[1] * v[0] - mu[0] * v[1] + mu[3] * v[2] - mu[2] * v[3]) * dx
    m.system = HamiltonianSystem(H, z, operator, bcs=DirichletBC(W.sub(0), 0, 1), algebraic=[4])
    m.dt = 0.02
    return m


def tank(m, cells=3, degree=1):
    """Linear sloshing. The flux through the surface ties the potential to its trace there."""
    m.on(UnitSquareMesh(cells, cells))
    top = Submesh(m.mesh, 1, 4)
    S, (x, _) = FunctionSpace(top, "CG", degree), SpatialCoordinate(top)
    W = FunctionSpace(m.mesh, "CG", degree) * S * S * S
    z = m.start(W, [0.0, cos(pi * x), 0.0, 0.0], [0.0, x, x * x, 0.0])
    (phi, eta, trace, flux), mu, v = split(z), TrialFunctions(W), TestFunctions(W)
    surface = Measure("dx", top, intersect_measures=(Measure("ds", m.mesh),))
    H = m.number("real", 1.0) * inner(grad(phi), grad(phi)) / 2 * dx(m.mesh)
    H += (eta**2 / 2 + flux * (trace - phi)) * surface
    operator = (mu[2] * v[1] - mu[1] * v[2]) * dx(top)
    m.system = HamiltonianSystem(H, z, operator, algebraic=[0, 3])
    m.misfit = lambda: assemble((z[1] - x) ** 2 * dx(top) + z[0] ** 2 * dx(m.mesh))
    return m


def slabs(m, cells=2, degree=1, quartic=1.0, wavenumber=1.0):
    """Two conductors side by side, with a contact between them and a cooled end."""
    whole = RectangleMesh(2 * cells, 2, 2, 1)
    marks = Function(FunctionSpace(whole, "DG", 0))
    marks.interpolate(conditional(SpatialCoordinate(whole)[0] < 1, 1, 0))
    m.on(RelabeledMesh(whole, [marks, marks.copy(deepcopy=True).assign(1 - marks)], [11, 12]))
    left, right = (Submesh(m.mesh, 2, label) for label in (11, 12))
    W = FunctionSpace(left, "CG", degree) * FunctionSpace(right, "CG", degree)
    (x, _), (X, Y) = map(SpatialCoordinate, (left, right))
    z = m.start(W, [cos(wavenumber * x), -cos(wavenumber * (2 - X))], [x, X * Y])
    (a, b), (mu_a, mu_b), (v_a, v_b) = split(z), TrialFunctions(W), TestFunctions(W)
    contact = Measure("ds", left, intersect_measures=(Measure("ds", right),))(5)
    k = m.control("dissipation", W[0].collapse(), 0.1, 0.05)
    dissipation = k * inner(grad(mu_a), grad(v_a)) * dx(left)
    dissipation += 0.1 * inner(grad(mu_b), grad(v_b)) * dx(right)
    dissipation += 0.1 * np.tan(1) / 2 * (mu_a - mu_b) * (v_a - v_b) * contact
    H = (a**2 / 2 + quartic * a**4 / 9) * dx(left) + b**2 / 2 * dx(right)
    bcs = [DirichletBC(W.sub(1), -(cos(m.t) ** 2), 2)] * bool(quartic)
    m.system = HamiltonianSystem(H, z, dissipation=dissipation, bcs=bcs)
    m.misfit = lambda: assemble(z[0] ** 2 * dx(left) + (z[1] - X) ** 2 * dx(right))
    return m


def measured(m, written=False, heavy=True):
    """A string from rest, whose end, load and coefficients are prescribed or `written` in t."""
    (x,) = m.on(IntervalMesh(6, 3))
    V = FunctionSpace(m.mesh, "CG", 1)
    z = m.start(V * V, [0.0, 0.0], [x * (3 - x), x / 3])
    (q, p), (mu_q, mu_p), (v_q, v_p) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    shape = Function(V).interpolate(x * (3 - x))
    end, load, pair, stiffness = (
        Constant(0),
        Function(V),
        Constant([0, 0]),
        Function(FunctionSpace(m.mesh, "R", 0)),
    )
    prescribed = {
        end: lambda t: np.sin(t) ** 3 / 4,
        load: lambda t: np.sin(3 * t) * shape.dat.data_ro,
        pair: lambda t: [1 + np.sin(t) / 2, t**2],
        stiffness: lambda t: np.cos(t) + 1,
    }
    m.items = list(prescribed)
    if written:
        t, prescribed = m.t, None
        end, load, stiffness = sin(t) ** 3 / 4, sin(3 * t) * shape, cos(t) + 1
        pair = as_vector([1 + sin(t) / 2, t**2])
    a, dq = m.number("real", 1.0), dx(degree=4)
    m.system = HamiltonianSystem(
        (p**2 + q.dx(0) ** 2 + a * (stiffness if heavy else 1) * q**4) / 2 * dq,
        z,
        (mu_p * v_q - mu_q * v_p) * dq,
        dissipation=pair[0] / 4 * mu_p * v_p * dq,
        source=a * (load + pair[1]) * v_p * dq,
        bcs=DirichletBC(z.function_space().sub(0), a * end, 1),
        prescribed=prescribed,
    )
    m.dt = 0.1
    return m
