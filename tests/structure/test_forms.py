"""Every form that Firedrake assembles either works, or is refused at construction."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from scipy.linalg import expm

from firedrake_pavf import *
from firedrake_pavf.structure import preparation, vanishing
from firedrake_pavf.structure.linear_invariants import LinearInvariants
from firedrake_pavf.structure.nodal_map import fit_nodal_map
from firedrake_pavf.structure.probes import Probe
from firedrake_pavf.symbolic.forms import differentiate
from firedrake_pavf.symbolic.quadrature import pin_quadrature


class Line:
    """Two components on [0, 4]. The cell labels 1 (x < 3) and 2 (x > 1) overlap."""

    def __init__(self):
        mesh = IntervalMesh(8, 4)
        (x,), cells = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
        marks = [Function(cells).interpolate(conditional(c, 1, 0)) for c in (x < 3, x > 1)]
        self.mesh = RelabeledMesh(mesh, marks, [1, 2])
        (self.x,) = SpatialCoordinate(self.mesh)
        self.V = VectorFunctionSpace(self.mesh, "CG", 1, dim=2)
        self.cells = FunctionSpace(self.mesh, "DG", 0)
        self.u, self.t = Function(self.V), Constant(0)
        self.square = inner(self.u, self.u)
        self.reset()

    def reset(self):
        self.u.interpolate(as_vector([0.5 + 0.3 * cos(self.x), 0.3 * sin(2 * self.x)]))
        self.t.assign(0)

    def system(self, H=None, operator=None, **options):
        H = self.square * dx if H is None else H
        operator = canonical(self.V) if operator is None else operator
        return HamiltonianSystem(H, self.u, operator, **options)

    def stepper(self, H=None, scheme=None, **options):
        return TimeStepper(self.system(H), scheme or PAVF(), self.t, 0.05, **options)


@pytest.fixture
def line():
    return Line()


def exact_midpoint_steps(u, H, operator, mass, dt, steps):
    """For a quadratic H, from matrices that are assembled integral by integral."""

    def matrix(form):
        return sum(assemble(Form([i])).petscmat[:, :] for i in form.integrals())

    K, B, M = map(matrix, (derivative(derivative(H, u), u), operator, mass))
    A = dt / 2 * np.linalg.solve(M, B @ np.linalg.solve(M, K))
    step = np.linalg.solve(np.eye(len(A)) - A, np.eye(len(A)) + A)
    return np.linalg.matrix_power(step, steps) @ values(u)


def assert_solves(H, u, operator, steps=5):
    V = u.function_space()
    expected = exact_midpoint_steps(u, H, operator, mass_form(V, dx(V.mesh())), 0.05, steps)
    take_steps(TimeStepper(HamiltonianSystem(H, u, operator), AVF(), Constant(0), 0.05), steps)
    assert values(u) == pytest.approx(expected, abs=1e-11)


# Quadrature


def test_pinning_keeps_the_value(line, monkeypatch):
    rough = exp(3 * line.u[0])
    points = FunctionSpace(line.mesh, "Quadrature", 2)
    weight = Function(points).interpolate(1 + line.x)
    cases = [
        (rough * dx(metadata={"max_quadrature_degree": 1}), {}),
        (rough * dx, {"max_quadrature_degree": 1}),
        (weight * rough * dx + rough * dx(metadata={"max_quadrature_degree": 9}), {}),
        (rough * dx + line.u[1] ** 8 * dx(1), {}),
    ]
    for form, options in cases:
        expected = assemble(form, form_compiler_parameters=options)
        assert assemble(pin_quadrature(form, options)) == pytest.approx(expected, rel=1e-14)
    monkeypatch.setitem(parameters["form_compiler"], "max_quadrature_degree", 1)
    assert pin_quadrature(rough * dx).integrals()[0].metadata() == {"quadrature_degree": 1}


def test_exact_integrals_are_not_repeated_on_labels(line):
    assert len(pin_quadrature(line.square * dx + line.square**2 * dx(1)).integrals()) == 2


@pytest.mark.parametrize("source", ["parameters", "element"])
def test_own_polarisation_takes_the_rule_of_h(line, source):
    weight, options = 1, {"max_quadrature_degree": 2}
    if source == "element":
        weight, options = Function(FunctionSpace(line.mesh, "Quadrature", 2)), {}
        weight.interpolate(1 + line.x)
    H = weight * line.square**2 * dx
    scheme = PAVF(polarisation=lambda a, b: weight * inner(a, a) * inner(b, b) * dx)
    stepper = line.stepper(H, scheme, form_compiler_parameters=options)
    expected = assemble(H, form_compiler_parameters=options)
    assert stepper.energy() == pytest.approx(expected, rel=1e-14)
    assert stepper.run(0.25).drift().max() < 1e-13


# What forms may contain


@pytest.mark.parallel([1, 2])
def test_interpolate_follows_its_inputs(line):
    c, f = Constant(1), Function(line.cells).assign(1)
    mu, v = TrialFunction(line.V), TestFunction(line.V)
    results = []
    for by_hand in False, True:
        c.assign(1)
        f.assign(1)
        line.reset()
        expression = c + f * line.x**2
        kept = Function(line.cells)
        weight = kept if by_hand else interpolate(expression, line.cells)
        kept.interpolate(expression)
        densities = line.square**2, mu[1] * v[0] - mu[0] * v[1], inner(mu, v)
        forms = [weight * density * dx for density in densities]
        system = line.system(*forms[:2], mass=forms[2])
        assert system.H is forms[0] and system.operator is forms[1] and system.mass is forms[2]
        stepper = TimeStepper(system, PAVF(), line.t, 0.01)
        for changed in c, f, c:
            take_steps(stepper, 3)
            changed.assign(2 if changed is f else float(c) + 1)
            kept.interpolate(expression)
        assert stepper.energy() == pytest.approx(assemble(forms[0]), rel=1e-13)
        results.append(line.u.copy(deepcopy=True))
    assert distance(*results) < 1e-13


def test_interpolate_in_a_polarisation_and_in_the_public_derivatives(line):
    c = Constant(1)
    weight = interpolate(c + line.x, line.cells)
    H = weight * line.square**2 * dx

    def polarised(a, b):
        return interpolate(c + line.x, line.cells) * inner(a, a) * inner(b, b) * dx

    stepper = line.stepper(H, PAVF(polarisation=polarised))
    c.assign(3)
    found, levels = stepper.invariant(), stepper.levels()
    assert found == pytest.approx(assemble(polarised(*levels)), rel=1e-13)
    v = TestFunction(line.V)
    expected = assemble(4 * weight * line.square * inner(line.u, v) * dx)
    found = assemble(avf_derivative(H, line.u, line.u, line.u, v))
    assert values(found) == pytest.approx(values(expected), abs=1e-13)


def test_an_unknown_derivative_is_not_zero(line):
    H = interpolate(line.square, line.cells) ** 2 * dx
    with pytest.raises(ValueError, match="not a sum of integrals"):
        differentiate(H, line.u, TestFunction(line.V))
    with pytest.raises(ValueError, match="u inside interpolate"):
        furihata_derivative(H, line.u, line.u, line.u, TestFunction(line.V))


def test_forms_made_by_derivative_action_and_adjoint(line):
    u, v = line.u, TestFunction(line.V)
    mass = derivative(derivative(line.square / 2 * dx, u), u)
    half = derivative(u[1] * v[0] * dx, u)
    H = action(derivative(line.square / 4 * dx, u), u)
    start = u.dat.data_ro.copy()
    stepper = TimeStepper(line.system(H, half - adjoint(half), mass=mass), AVF(), line.t, 0.05)
    take_steps(stepper, 4)
    turn = expm(4 * 2 * np.arctan(0.025) * np.array([[0, -1], [1, 0]]))
    assert u.dat.data_ro == pytest.approx(start @ turn, abs=1e-13)


def test_unusual_coefficients_and_functions(line):
    real = Function(FunctionSpace(line.mesh, "R", 0)).assign(2)
    external = point_expr(lambda x: x**2, function_space=line.cells)(Function(line.cells).assign(2))
    q, p = line.u
    H = (real * bessel_J(1, q) + external * erf(p) + sign(line.x - 2) * cell_avg(q * p)) * dx
    stepper = line.stepper(H, Furihata())
    assert stepper.energy() == pytest.approx(assemble(H), rel=1e-14)
    assert stepper.run(0.1).drift().max() < 1e-13


def test_coefficient_on_the_parent_mesh(line):
    part = Submesh(line.mesh, 1, 1)
    u = Function(VectorFunctionSpace(part, "CG", 1, dim=2)).interpolate(Constant([1, 0.5]))
    both = Measure("dx", part, intersect_measures=(Measure("dx", line.mesh),))
    weight = Function(line.cells).interpolate(1 + line.x)
    assert_solves(weight * inner(u, u) * both, u, canonical(u.function_space()))


def with_two_meshes(a):
    z = Function(a.cells * FunctionSpace(UnitIntervalMesh(2), "DG", 0))
    HamiltonianSystem(z[0] ** 2 * dx(a.mesh), z, None)


def with_polarisation(a, polarisation):
    a.stepper(scheme=PAVF(polarisation=polarisation))


def interpolated_mass(a):
    return inner(interpolate(TrialFunction(a.V), a.V), TestFunction(a.V)) * dx


REFUSED = {
    "H has u inside interpolate": lambda a: a.system(interpolate(a.square, a.cells) * dx),
    "u inside the external operator": lambda a: a.system(
        point_expr(lambda x: x**2, function_space=a.cells)(a.u[0]) * dx
    ),
    "mass has a trial or test function inside": lambda a: a.system(mass=interpolated_mass(a)),
    "t inside interpolate": lambda a: a.stepper(interpolate(a.t * a.x, a.cells) * a.square * dx),
    "one of its arguments inside": lambda a: with_polarisation(
        a, lambda p, q: interpolate(inner(p, q), a.cells) * dx
    ),
    r"split\(u\)": lambda a: a.system(interpolate(a.u.sub(0), a.cells) * a.square * dx),
    "subdomain_data.*RelabeledMesh": lambda a: a.system(
        a.square * dx(subdomain_data=SubDomainData(a.x < 2))
    ),
    "FormSum.*riesz_representation": lambda a: a.system(
        a.square * dx + Action(Cofunction(a.V.dual()), a.u)
    ),
    "Tensor.*Slate": lambda a: a.system(mass=Tensor(mass_form(a.V))),
    "respect to the coordinates": lambda a: a.system(
        derivative(a.square * dx, SpatialCoordinate(a.mesh), a.mesh.coordinates)
    ),
    "cell_avg.*not polynomial": lambda a: a.system(cell_avg(cos(a.u[0])) * dx),
    "different meshes": with_two_meshes,
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", REFUSED)
def test_is_refused_at_construction(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message](Line())
    COMM_WORLD.barrier()


# Overlapping labels


def test_firedrake_counts_an_overlap_twice(line):
    one = Constant(1) * dx(line.mesh)
    parts = line.x * dx(1) + line.x * dx(2)
    assert assemble(one + parts) - assemble(parts) == pytest.approx(4 + 2)


def test_overlapping_cells(line):
    H = line.square * dx + line.u[0] ** 2 * dx(1)
    assert_solves(H, line.u, canonical(line.V) + canonical(line.V, dx(2)))


@pytest.mark.parallel([1, 2])
def test_an_overlap_in_h_counts_once(line):
    H = line.square * dx + line.u[0] ** 2 * dx(1) + line.u[1] ** 2 * dx(2)
    expected = sum(assemble(Form([integral])) for integral in H.integrals())
    assert line.stepper(H).energy() == pytest.approx(expected, rel=1e-14)


def test_overlapping_facets():
    mesh = UnitSquareMesh(2, 2)
    (x, y), facets = SpatialCoordinate(mesh), FunctionSpace(mesh, "HDiv Trace", 0)
    marks = [Function(facets).interpolate(conditional(c, 1, 0)) for c in (x < 0.6, y < 0.6)]
    mesh = RelabeledMesh(mesh, marks, [7, 8])
    V = VectorFunctionSpace(mesh, "CG", 1)
    u = Function(V).interpolate(SpatialCoordinate(mesh))
    H = inner(u, u) * ds + u[0] ** 2 * ds(7) + u[1] ** 2 * ds(8)
    H += avg(inner(u, u)) * dS + avg(u[0]) ** 2 * dS((7, 8))
    assert_solves(H, u, canonical(V))


# Derivatives that vanish


def system_with(family, degree, density, quadrilateral=False):
    mesh = UnitSquareMesh(2, 2, quadrilateral=quadrilateral)
    mesh.coordinates.dat.data[:] *= 1e-7
    W = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, family, degree)
    z = Function(W)
    p, u = split(z)
    mu, v = TrialFunctions(W)[0], TestFunctions(W)[0]
    operator = (mu.dx(0) * v - mu * v.dx(0)) * dx
    return HamiltonianSystem((p.dx(0).dx(0) ** 2 + density(u)) * dx, z, operator)


VANISHING = {
    r"u.dx\(0\).dx\(0\) in H \(field 1, CG1": ("CG", 1, lambda u: u.dx(0).dx(0) ** 2),
    r"u.dx\(1\).dx\(1\) in H \(field 1, Q1": ("Q", 1, lambda u: u.dx(1).dx(1) ** 2, True),
    r"grad\(u\) in H \(field 1, DG0": ("DG", 0, lambda u: inner(grad(u), grad(u))),
    r"curl\(u\) in H \(field 1, RT1": ("RT", 1, lambda u: curl(u) ** 2 + div(u) ** 2),
    r"sym\(grad\(u\)\) in H \(field 1, N1curl1": ("N1curl", 1, lambda u: sym(grad(u)) ** 2),
    r"div\(u\) in H \(field 1, N1curl1": ("N1curl", 1, lambda u: curl(u) ** 2 + div(u) ** 2),
}


@pytest.mark.parametrize("message", VANISHING)
def test_a_vanishing_derivative_warns_once(message):
    with pytest.warns(PAVFWarning, match=f"equation: {message}[^;]*higher degree") as caught:
        system_with(*VANISHING[message])
    assert len(caught) == 1


@pytest.mark.parallel([1, 2])
def test_vanishing_derivatives_in_the_operator_and_the_mass():
    V = FunctionSpace(PeriodicUnitIntervalMesh(8), "CG", 1)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    operator = (u - (u * u.dx(0)).dx(0)) * (mu * v.dx(0) - mu.dx(0) * v) * dx
    mass = (mu * v + div(grad(mu)) * div(grad(v))) * dx
    with pytest.warns(PAVFWarning, match=r"in operator.*div\(grad\(mu\)\) in mass") as caught:
        HamiltonianSystem(u**2 * dx, u, operator, mass=mass)
    assert len(caught) == 1


def test_derivatives_that_survive_do_not_warn(monkeypatch, recwarn):
    system_with("Q", 1, lambda u: u.dx(0).dx(1) ** 2, True)
    system_with("Q", 1, lambda u: (1e-12 * u).dx(0).dx(1) ** 2, True)
    monkeypatch.delattr(vanishing, "ScalarAssembler")
    system_with("CG", 1, lambda u: inner(grad(u), grad(u)))
    assert not [w for w in recwarn if w.category is PAVFWarning]


# Units


def particle(entries):
    """The operator with these entries, on (q₀, q₁, p₀, p₁) of an electron in SI units."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=4)
    u = Function(V)
    H = (u[2] ** 2 + u[3] ** 2) / 2e-30 * dx
    return H, u, inner(Constant(entries) * TrialFunction(V), TestFunction(V)) * dx


def lorentz(upper, lower):
    return np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, 0, upper], [0, -1, lower, 0]])


@pytest.mark.parametrize("strength", [1, 1e-5, 1.6e-19, 1e19])
def test_coupling_keeps_small_entries(strength):
    entries = lorentz(strength, -strength)
    _, u, operator = particle(entries)
    found = fit_nodal_map(operator, mass_form(u.function_space()), u, np.ones(4, bool), None)
    assert found == pytest.approx(entries.T, rel=1e-14, abs=0)


def test_coupling_misses_a_small_entry_that_varies(line):
    mu, v = TrialFunction(line.V), TestFunction(line.V)
    operator = canonical(line.V) + 1e-19 * (mu[0].dx(0) * v[0] - mu[0] * v[0].dx(0)) * dx
    assert fit_nodal_map(operator, mass_form(line.V), line.u, np.ones(18, bool), None) is None


def test_structure_checks_see_small_units_but_not_round_off():
    with pytest.raises(ValueError, match="not skew"):
        HamiltonianSystem(*particle(lorentz(1.6e-19, 1.6e-19)))
    _, u, operator = particle(lorentz(0, 0) + 1e-17 * np.eye(4))
    HamiltonianSystem(inner(u, u) * dx, u, operator)
    lopsided = np.diag([1, 1, 1e-30, 1e-30])
    lopsided[2, 3] = 1e-31
    mu, v = operator.arguments()[::-1]
    with pytest.raises(ValueError, match="not symmetric"):
        mass = inner(Constant(lopsided) * mu, v) * dx
        HamiltonianSystem(inner(u, u) * dx, u, operator, mass=mass)


def linear_invariants(operator, mass, u):
    free = np.ones(u.function_space().dim(), bool)
    return LinearInvariants(*(Probe(x, u, free, None) for x in (operator, mass)), (), free, free)


def test_linear_invariants_in_any_units():
    V = VectorFunctionSpace(PeriodicUnitIntervalMesh(6), "CG", 1, dim=2)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    mass = (mu[0] * v[0] + 1e-30 * mu[1] * v[1]) * dx
    invariants = linear_invariants(inner(mu.dx(0), v) * dx, mass, u)
    change = np.arange(12.0).reshape(6, 2)
    expected = change - change.mean(axis=0)
    assert invariants.removed_from(change.ravel()) == pytest.approx(expected.ravel())


def test_linear_invariants_of_an_element_without_interpolation():
    V = FunctionSpace(PeriodicUnitIntervalMesh(4), "Hermite", 3)
    u = Function(V)
    invariants = linear_invariants(d_dx(V), mass_form(V), u)
    u.dat.data[:] = invariants.removed_from(np.arange(8.0))
    assert assemble(u * dx) == pytest.approx(0, abs=1e-13)


def test_structure_is_checked_again_only_after_a_change(line, monkeypatch):
    c, mu, v = Constant(1), TrialFunction(line.V), TestFunction(line.V)
    system = line.system(operator=(c * mu[1] * v[0] - mu[0] * v[1]) * dx)
    calls = []
    with monkeypatch.context() as patch:
        patch.setattr(preparation, "check_skew", lambda *_: calls.append(1))
        TimeStepper(system, PAVF(), line.t, 0.1)
        assert not calls
        TimeStepper(system, PAVF(), line.t, 0.1, form_compiler_parameters={"quadrature_degree": 3})
        assert calls
    c.assign(2)
    with pytest.raises(ValueError, match="not skew"):
        TimeStepper(system, PAVF(), line.t, 0.1)
