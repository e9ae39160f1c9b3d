"""What people do between steps."""

import numpy as np
import pytest
from equations import *
from firedrake import *

from firedrake_pavf import AVF, PAVF, HamiltonianSystem, PAVFWarning, TimeStepper


class Adjustable:
    """A Schrödinger equation with an input in every place."""

    def __init__(self):
        self.mesh = IntervalMesh(20, 4)
        V = VectorFunctionSpace(self.mesh, "CG", 2, dim=2)
        (x,) = SpatialCoordinate(self.mesh)
        self.u = u = Function(V).interpolate(as_vector([x * (4 - x) / 4, 0]))
        self.stiffness, self.strength, self.rate, self.edge = map(Constant, (1, 1, 1, 0))
        self.advection = Constant(0)
        self.potential, self.speed, self.density = (Function(V.sub(0).collapse()) for _ in range(3))
        self.density.assign(1)
        self.speed.assign(1)
        mu, v = TrialFunction(V), TestFunction(V)
        H = self.stiffness * inner(grad(u), grad(u)) + self.strength * inner(u, u) ** 2
        H += self.potential * inner(u, u)
        operator = self.rate * self.speed * inner(perp(mu), v) + self.advection * inner(mu.dx(0), v)
        self.bc = DirichletBC(V, as_vector([self.edge, 0]), "on_boundary")
        self.system = HamiltonianSystem(
            H / 4 * dx, u, operator * dx, mass=self.density * inner(mu, v) * dx, bcs=self.bc
        )
        self.t, self.dt = Constant(0), Constant(0.01)
        self.kept_view = self.potential.dat.data


def ramp(field):
    field.interpolate(1 + SpatialCoordinate(field.function_space().mesh())[0] / 4)


CHANGES = {
    "dt": lambda a: a.dt.assign(0.004),
    "sign of dt": lambda a: a.dt.assign(-0.01),
    "u": lambda a: a.u.assign(1.3 * a.u),
    "one component of u": lambda a: a.u.sub(1).assign(0),
    "Constant in the quadratic part": lambda a: a.stiffness.assign(2),
    "Constant in the quartic part": lambda a: a.strength.assign(3),
    "Function in H": lambda a: ramp(a.potential),
    "array behind a Function": lambda a: a.kept_view.fill(2),
    "Constant in the operator": lambda a: a.rate.assign(1 / 3),
    "operator no longer canonical": lambda a: ramp(a.speed),
    "operator gains a derivative": lambda a: a.advection.assign(0.1),
    "mass form scaled": lambda a: a.density.assign(2),
    "mass form weighted": lambda a: ramp(a.density),
    "Constant in the boundary data": lambda a: a.edge.assign(1e-4),
    "new boundary data": lambda a: a.bc.set_value(Constant([0, 1e-4])),
    "mesh": lambda a: a.mesh.coordinates.assign(1.1 * a.mesh.coordinates),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("scheme", "before"),
    [(PAVF(), 5), (PAVF(levels=3), 1), (AVF(), 3)],
    ids=["PAVF", "start-up", "AVF"],
)
@pytest.mark.grid(most=8)
def test_a_change_gives_what_a_new_stepper_would(change, scheme, before):
    a = Adjustable()
    stepper = TimeStepper(a.system, scheme, a.t, a.dt)
    stepper.invariant()
    take_steps(stepper, before)
    CHANGES[change](a)
    start, invariant = a.u.copy(deepcopy=True), stepper.invariant()
    take_steps(stepper, 8)
    found = a.u.copy(deepcopy=True)
    assert stepper.invariant() == pytest.approx(invariant, rel=1e-13)
    assert stepper.solver_stats().steps == before + 8
    a.u.assign(start)
    take_steps(TimeStepper(a.system, scheme, a.t, a.dt, fast_path=False), 8)
    assert distance(found, a.u) < 1e-12


@pytest.mark.parametrize("change", ["Constant in the quadratic part", "array behind a Function"])
def test_the_solvers_beside_the_run_follow_a_change(change):
    found = []
    for is_warm in (False, True):
        a = Adjustable()
        start, stepper = a.u.copy(deepcopy=True), None
        if is_warm:
            stepper = TimeStepper(a.system, AVF(), a.t, a.dt)
            stepper.run(0.03, 1e-3, save_at=[0.005])
        CHANGES[change](a)
        a.u.assign(start), a.t.assign(0), a.dt.assign(0.01)
        stepper = stepper or TimeStepper(a.system, AVF(), a.t, a.dt)
        history = stepper.run(0.02, save_at=[0.005], functionals={"q": a.u[1] * dx})
        found.append([*history["q"], stepper.error_estimate()])
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_assigning_the_same_values_changes_nothing():
    a, b = Adjustable(), Adjustable()
    take_steps(TimeStepper(a.system, PAVF(), a.t, a.dt), 10)
    stepper = TimeStepper(b.system, PAVF(), b.t, b.dt)
    for _ in range(10):
        b.dt.assign(0.01)
        b.u.assign(b.u.copy(deepcopy=True))
        take_steps(stepper, 1)
    assert distance(a.u, b.u) == 0


def test_an_operator_that_stops_being_skew_is_refused():
    case, damping = gkdv(), Constant(0)
    operator = case.system.operator + damping * mass_form(case.u.function_space())
    stepper = Case(HamiltonianSystem(case.system.H, case.u, operator)).stepper(PAVF(), 0.01)
    take_steps(stepper, 3)
    damping.assign(0.1)
    for _ in range(2):
        with pytest.raises(ValueError, match="not skew"):
            stepper.advance()


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(levels=3), AVF()], ids=str)
def test_a_shortened_last_step_keeps_the_invariant_and_the_order(scheme):
    errors = []
    for dt in (0.07, 0.035):
        case = gkdv()
        stepper = case.stepper(scheme, dt)
        history = stepper.run(1)
        assert (float(stepper.t), float(stepper.dt)) == (1, dt)
        assert history.drift().max() < 1e-12
        errors.append(case.error(1))
        assert stepper.run(1.5).invariant == pytest.approx(history.invariant[0], rel=1e-12)
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_negative_dt():
    errors = errors_against_exact(gkdv, PAVF(), -1, [10, 20, 40])
    assert orders(errors) == pytest.approx(2, abs=0.1)


def sine_gordon_line(fixed_fields):
    mesh, t = SquareMesh(8, 8, 3), Constant(0)
    V = FunctionSpace(mesh, "CG", 4)
    (x, y), W = SpatialCoordinate(mesh), V * V

    def exact(t):
        return as_vector([4 * atan(exp(x + y - 3 - t)), -2 / cosh(x + y - 3 - t)])

    z = set_fields(Function(W), *exact(t))
    u, p = split(z)
    H = ((p**2 + inner(grad(u), grad(u))) / 2 + 1 - cos(u)) * dx
    bcs = [DirichletBC(W.sub(i), exact(t)[i], "on_boundary") for i in range(fixed_fields)]
    return Case(HamiltonianSystem(H, z, canonical(W), bcs=bcs), exact, t)


@pytest.mark.parametrize("fixed_fields", [1, 2])
@pytest.mark.grid(most=1)
def test_dirichlet_data_that_depend_on_t(fixed_fields):
    errors = []
    for steps in (5, 10, 20):
        case = sine_gordon_line(fixed_fields)
        case.stepper(AVF(), 1 / steps).run(1)
        errors.append(sqrt(assemble((case.u[0] - case.exact(case.t)[0]) ** 2 * dx(degree=10))))
    assert orders(errors) == pytest.approx(2, abs=0.2)


def forced_klein_gordon():
    """uₜₜ = uₓₓ − (2 + sin t)u − u³ + f, with f chosen so that u = cos(x − 2t)."""
    mesh, t = IntervalMesh(12, 2), Constant(0.3)
    V = FunctionSpace(mesh, "CG", 4)
    (x,), W = SpatialCoordinate(mesh), V * V

    def exact(t):
        return as_vector([cos(x - 2 * t), 2 * sin(x - 2 * t)])

    wave = exact(t)[0]
    force = (-1 + sin(t)) * wave + wave**3
    z = set_fields(Function(W), *exact(t))
    u, p = split(z)
    H = ((p**2 + u.dx(0) ** 2 + (2 + sin(t)) * u**2) / 2 + u**4 / 4 - force * u) * dx
    bcs = [DirichletBC(W.sub(i), exact(t)[i], "on_boundary") for i in range(2)]
    return Case(HamiltonianSystem(H, z, canonical(W), bcs=bcs), exact, t)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [(PAVF(), {}), (PAVF(), {"auxiliary": True}), (PAVF(levels=3), {}), (AVF(), {})],
    ids=str,
)
@pytest.mark.sweep(but=["AVF(order", "levels=3"])
@pytest.mark.grid(most=1)
def test_t_in_the_hamiltonian(scheme, options):
    errors = []
    for steps in (24, 48, 96):
        case = forced_klein_gordon()
        case.stepper(scheme, 1 / steps, **options).run(1.3)
        errors.append(sqrt(assemble((case.u[0] - case.exact(case.t)[0]) ** 2 * dx(degree=10))))
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_t_in_the_operator():
    """𝒟 = 2t ∂ₓ gives the soliton at time t²."""
    errors = []
    for steps in (20, 40):
        case, t = gkdv(), Constant(0)
        system = HamiltonianSystem(case.system.H, case.u, 2 * t * case.system.operator)
        assert TimeStepper(system, PAVF(), t, 1.2 / steps).run(1.2).drift().max() < 1e-12
        errors.append(case.error(1.44))
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_asking_for_the_invariant_before_moving_t_disturbs_nothing():
    quiet, curious = forced_klein_gordon(), forced_klein_gordon()
    take_steps(quiet.stepper(PAVF(), 0.02), 10)
    stepper = curious.stepper(PAVF(), 0.02)
    for _ in range(10):
        stepper.advance()
        stepper.invariant()
        curious.t.assign(float(curious.t) + 0.02)
    assert distance(curious.u, quiet.u) < 1e-14


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize("level", [0, 0.7])
def test_steady_states(scheme, level):
    case = gkdv()
    case.u.assign(level)
    stepper = case.stepper(scheme, 0.1)
    history = stepper.run(30)
    assert values(case.u) == pytest.approx(level, abs=1e-12)
    assert history.drift().max() < 1e-12
    assert stepper.restarts == 0


def test_hamiltonian_that_is_zero():
    case = gkdv()
    H = case.system.H - Constant(assemble(case.system.H) / 40) * dx(case.u.function_space().mesh())
    history = Case(HamiltonianSystem(H, case.u, case.system.operator)).stepper(AVF(), 0.05).run(3)
    assert abs(history.invariant).max() < 1e-12
    assert case.error(3) < 1e-2


def rescaled(make_case, units):
    """The same equation for z = units · u, component by component."""
    case = make_case()
    V, old = case.u.function_space(), case.system
    z = Function(V)
    for scaled, field, unit in zip(z.subfunctions, case.u.subfunctions, units, strict=True):
        scaled.assign(unit * field)
    factors = [unit for field, unit in zip(V, units, strict=True) for _ in range(field.value_size)]

    def times(f, power):
        if not f.ufl_shape:
            return Constant(units[0] ** power) * f
        return as_vector([Constant(s**power) * f[i] for i, s in enumerate(factors)])

    v, mu = old.operator.arguments()
    operator = replace(old.operator, {case.u: times(z, -1), mu: times(mu, 1), v: times(v, 1)})
    H = replace(old.H, {case.u: times(z, -1)})
    return Case(HamiltonianSystem(H, z, operator, mass=old.mass, bcs=old.bcs))


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize(
    ("make_case", "units"),
    [
        (gkdv, [1e-8]),
        (gkdv, [1e8]),
        (camassa_holm, [1e-8]),
        (camassa_holm, [1e8]),
        (nls_soliton, [1e8]),
        (klein_gordon_soliton, [1e8, 1e-8]),
        (lambda: acoustics(unstructured_square()), [1e-8, 1]),
    ],
)
@pytest.mark.grid(most=3)
def test_units_do_not_matter(make_case, units, scheme):
    plain, scaled = make_case(), rescaled(make_case, units)
    plain.stepper(scheme, 0.02).run(1)
    assert scaled.stepper(scheme, 0.02).run(1).drift().max() < 1e-12
    for found, expected, unit in zip(
        scaled.u.subfunctions, plain.u.subfunctions, units, strict=True
    ):
        assert distance(found.assign(found / unit), expected) < 1e-10


def test_initial_data_that_miss_the_boundary_conditions():
    case, prepared = gross_pitaevskii(), gross_pitaevskii()
    for each in case, prepared:
        each.u.assign(each.u + Constant([0.2, 0]))
    prepared.system.bcs[0].apply(prepared.u)
    with pytest.warns(PAVFWarning, match="does not meet the Dirichlet conditions"):
        history = case.stepper(PAVF(), 0.01).run(0.2)
    prepared.stepper(PAVF(), 0.01).run(0.2)
    assert history.drift().max() < 1e-13
    assert np.array_equal(values(case.u), values(prepared.u))
