"""Equations with dissipation, sources or algebraic fields."""

from equations import *
from firedrake import *

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem

CONSERVING = [PAVF(), AVF(), Furihata(), AVF(order=4), Furihata(order=6)]


def scheme_name(scheme):
    return f"{type(scheme).__name__}{getattr(scheme, 'order', '')}"


def oscillating_string(damping=0.3, drive=0.0, quartic=None, mesh=None, unit=1.0):
    """uₜₜ = uₓₓ − γuₜ + a cos 2t cos x on [0, π]. `unit` scales the energy and p."""
    mesh = mesh or IntervalMesh(16, pi)
    V = FunctionSpace(mesh, "CG", 6)
    (x,), t, z = SpatialCoordinate(mesh), Constant(0), Function(V * V)
    gamma, a, density = Constant(damping), Constant(drive), Constant(unit)

    def exact(time):
        time = variable(time)
        omega = sqrt(1 - damping**2 / 4)
        forced = drive * (2 * damping * sin(2 * time) - 3 * cos(2 * time)) / (9 + 4 * damping**2)
        u = (exp(-damping * time / 2) * cos(omega * time) + forced) * cos(x)
        return as_vector([u, unit * diff(u, time)])

    set_fields(z, *exact(t))
    (u, p), (_, mu), (_, v) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H = p**2 / (2 * density) + density * u.dx(0) ** 2 / 2
    if quartic is not None:
        H += density * Constant(quartic) * u**4 / 4
    system = HamiltonianSystem(
        H * dx,
        z,
        canonical(V * V),
        dissipation=density * gamma * mu * v * dx if damping else None,
        source=density * a * cos(2 * t) * cos(x) * v * dx if drive else None,
    )
    return Case(system, exact, t)


def heat(mesh=None):
    mesh = mesh or IntervalMesh(16, pi)
    V = FunctionSpace(mesh, "CG", 6)
    (x,) = SpatialCoordinate(mesh)
    u, mu, v = Function(V).interpolate(sin(x)), TrialFunction(V), TestFunction(V)
    bc = DirichletBC(V, 0, "on_boundary")
    system = HamiltonianSystem(u**2 / 2 * dx, u, dissipation=mu.dx(0) * v.dx(0) * dx, bcs=bc)
    return Case(system, lambda t: exp(-t) * sin(x))


def hot_wall(wall=lambda t: 1, mesh=None, seconds=1.0, kelvin=1.0):
    V, t = FunctionSpace(mesh or UnitIntervalMesh(50), "CG", 1), Constant(0)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    bcs = [DirichletBC(V, Constant(kelvin) * wall(t), 1), DirichletBC(V, 0, 2)]
    bcs[0].apply(u)
    r = Constant(1 / seconds) * mu.dx(0) * v.dx(0) * dx
    return Case(HamiltonianSystem(u**2 / 2 * dx, u, dissipation=r, bcs=bcs), None, t)


def allen_cahn_front():
    """uₜ = uₓₓ + u(1 − u)(u − 1/4), whose front moves at √2/4."""
    mesh = IntervalMesh(320, -40, 40)
    V = FunctionSpace(mesh, "CG", 6)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        return 1 / (1 + exp((x - sqrt(2) / 4 * t) / sqrt(2)))

    u = Function(V).interpolate(exact(Constant(0)))
    H = (u.dx(0) ** 2 / 2 + u**4 / 4 - 5 * u**3 / 12 + u**2 / 8) * dx
    return Case(HamiltonianSystem(H, u, dissipation=mass_form(V)), exact)


def cahn_hilliard(degenerate=False, mesh=None):
    mesh = mesh or unstructured_square()
    V = FunctionSpace(mesh, "CG", 2)
    x, y = SpatialCoordinate(mesh)
    c = Function(V).interpolate(0.1 + 0.2 * cos(x) * cos(y) + 0.1 * cos(1.5 * x))
    H = ((c**2 - 1) ** 2 / 4 + 0.1 * inner(grad(c), grad(c))) * dx
    mobility = 1 - c**2 / 2 if degenerate else 1
    r = mobility * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    return Case(HamiltonianSystem(H, c, dissipation=r))


def camassa_holm_on_p1(cells=100):
    mesh = PeriodicIntervalMesh(cells, 40)
    V = FunctionSpace(mesh, "CG", 1)
    (x,), z = SpatialCoordinate(mesh), Function(V * V)
    z.sub(0).interpolate(0.2 / cosh(x - 403 / 15) + 0.5 / cosh(x - 203 / 15))
    (m, u), (mu, _), (v, _) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H = (m * u - (u**2 + u.dx(0) ** 2) / 2) * dx
    return Case(HamiltonianSystem(H, z, m * (mu * v.dx(0) - mu.dx(0) * v) * dx, algebraic=[1]))


def euler(mesh=None, steady=False, bcs=None):
    mesh = mesh or unstructured_square()
    V = FunctionSpace(mesh, "CG", 2)
    (x, y), z = SpatialCoordinate(mesh), Function(V * V)
    z.sub(0).interpolate(sin(x) * sin(y) + (0 if steady else sin(x / 2) * sin(y)))
    (omega, psi), (mu, _), (v, _) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H = (omega * psi - inner(grad(psi), grad(psi)) / 2) * dx
    operator = omega * (mu.dx(1) * v.dx(0) - mu.dx(0) * v.dx(1)) * dx
    W = z.function_space()
    bcs = bcs(W) if bcs else DirichletBC(W.sub(1), 0, "on_boundary")
    return Case(HamiltonianSystem(H, z, operator, bcs=bcs, algebraic=[1]))


def schroedinger_poisson(mesh=None, unit=1.0, **more):
    """iψₜ = −ψₓₓ + φψ and −φₓₓ = |ψ|² on [0, π], with φ in units of `unit`."""
    mesh = mesh or IntervalMesh(8, pi)
    W = VectorFunctionSpace(mesh, "CG", 2, dim=2) * FunctionSpace(mesh, "CG", 2)
    (x,), z = SpatialCoordinate(mesh), Function(W)
    z.sub(0).interpolate(as_vector([1.5 * sin(x), 0.5 * sin(2 * x)]))
    (psi, phi), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    phi = Constant(unit) * phi
    H = (inner(grad(psi), grad(psi)) / 2 + phi * inner(psi, psi) / 2 - phi.dx(0) ** 2 / 4) * dx
    bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in range(2)]
    more = {name: make(mu, v) for name, make in more.items()}
    operator = (mu[1] * v[0] - mu[0] * v[1]) * dx
    return Case(HamiltonianSystem(H, z, operator, bcs=bcs, algebraic=[1], **more))


def assert_balanced(history):
    assert history.drift().max() < 1e-12
    assert (np.diff(history["dissipated"]) >= 0).all()
    if not history["supplied"].any():
        own = history.invariant - history["dissipated"]
        assert np.diff(own).max() <= 1e-13 * abs(history.invariant[0])
