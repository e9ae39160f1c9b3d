"""What `show_scheme` prints is read back, and compared with the paper and with real steps."""

import re

import pytest
import sympy
from equations import canonical, coarse_steps, gkdv, take_steps, values
from firedrake import *

from firedrake_pavf import *


def equations(system, scheme):
    return equations_of(show_scheme(system, scheme))


def equations_of(shown):
    lines = str(shown).splitlines()
    return [line.strip().split(" = ") for line in lines if line.startswith(" ") and " = " in line]


def integrand(side):
    """Of an integral over dx, with u0, u1 and so on for the levels u[n], u[n+1] and so on."""
    text = re.fullmatch(r"∫ (.*) dx", side)[1]
    return sympy.sympify(re.sub(r"\[n\+?(\d?)\]", lambda level: level[1] or "0", text))


def same(first, second):
    return sympy.expand(first - second) == 0


def strong_form_of_kdv(scheme, count):
    """The printed equations with μ eliminated by parts, and the levels that they are in."""
    *_, (_, derivative), (rate, force), (projection, _) = equations(gkdv(cells=4).system, scheme)
    x, v, w, w_x, mu, mu_x = sympy.symbols("x v w w_x mu mu_x")
    levels = [sympy.Function(f"U{j}")(x) for j in range(count)]
    fields = {f"u{j}": level for j, level in enumerate(levels)}
    fields |= {f"u_x{j}": level.diff(x) for j, level in enumerate(levels)}
    g = integrand(derivative).subs(fields)
    assert integrand(projection) == mu * w
    slope = (g.diff(w) - g.diff(w_x).diff(x)).diff(x)
    return (integrand(rate) - integrand(force)).diff(v).subs(fields).subs(mu_x, slope), x, levels


def test_kdv_gives_the_papers_linearly_implicit_scheme():
    residual, x, (a, b, c) = strong_form_of_kdv(PAVF(theta=1), 3)
    dt = sympy.Symbol("dt")
    assert same(
        residual, (c - a) / (2 * dt) + (c + a).diff(x, 3) / 2 + (b * (a + b + c) / 3).diff(x)
    )


@pytest.mark.parametrize("scheme", [AVF(), Furihata()], ids=repr)
def test_kdv_gives_the_papers_fully_implicit_scheme(scheme):
    residual, x, (a, b) = strong_form_of_kdv(scheme, 2)
    nonlinear = (b**2 + a * b + a**2).diff(x) / 3
    assert same(residual, (b - a) / sympy.Symbol("dt") + (a + b).diff(x, 3) / 2 + nonlinear)


def test_kdv_gives_the_papers_polarised_hamiltonian():
    (_, H), (_, Hp), *_ = equations(gkdv(cells=4).system, PAVF(theta=1))
    assert same(integrand(H), sympy.sympify("u_x**2/2 - u**3/3"))
    assert same(integrand(Hp), sympy.sympify("(u_x0**2 + u_x1**2)/4 - (u0**2*u1 + u1**2*u0)/6"))


def oscillator(potential):
    """With u in the operator, and with damping and a source."""
    D = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    z = Function(D * D)
    for field, name, value in zip(z.subfunctions, "qp", (0.8, 0.3), strict=True):
        field.assign(value).rename(name)
    (q, p), mu, v = z, TrialFunction(D * D), TestFunction(D * D)
    return HamiltonianSystem(
        (p**2 / 2 + potential(q)) * dx,
        z,
        (2 + q) * (mu[1] * v[0] - mu[0] * v[1]) * dx,
        dissipation=0.13 * mu[1] * v[1] * dx,
        source=p * q * v[1] * dx,
    )


def by_hand(a, b):
    return (a[1] * b[1] / 2 - cos((a[0] + b[0]) / 2)) * dx


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "k", "potential"),
    [
        (PAVF(), 2, lambda q: q**4 + q**2),
        (PAVF(theta=0.7), 3, lambda q: q**6 / 7 + q**2),
        (PAVF(polarisation=by_hand), 2, lambda q: -cos(q)),
        (ExplicitPAVF(), 3, lambda q: q**3),
        (AVF(), 1, lambda q: q**6 - 9.81 * cos(q)),
        (Furihata(), 1, lambda q: q * exp(q) + max_value(q - 0.81, 0) ** 2),
        (Midpoint(), 1, lambda q: -cos(q)),
        (Kahan(), 1, lambda q: q**4),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_real_step_solves_the_printed_equations(scheme, k, potential):
    system = oscillator(potential)
    (_, H), *_, (_, derivative), (rate, force), _ = equations(system, scheme)
    stepper, known = TimeStepper(system, scheme, Constant(0), 0.05), {"dt": 0.05}
    for j in range(k + 1):
        known |= dict(zip((f"q{j}", f"p{j}"), values(system.u), strict=True))
        take_steps(stepper, 1)
    for name in "qp":
        known[f"mu_{name}"] = integrand(derivative).diff(f"w_{name}").subs(known).evalf()
        known[f"mu_{name}0"] = integrand(H).diff(name).subs({x: known[f"{x}0"] for x in "qp"})
    for test in ("v_q", "v_p"):
        left, right = (float(integrand(side).diff(test).subs(known)) for side in (rate, force))
        assert left == pytest.approx(right, rel=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(order=6), Furihata(order=4), Leapfrog(order=4)], ids=repr)
def test_higher_orders_in_the_users_names(scheme):
    V = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    psi = Function(V, name="psi")
    H = (Constant(2, name="k_1") * inner(grad(psi), grad(psi)) + psi[0] ** 4) * dx
    shown = show_scheme(HamiltonianSystem(H, psi, canonical(V)), scheme)
    derivative = integrand(dict(equations_of(shown))["dH(u; w)"])
    assert same(derivative.diff("w_1_x"), sympy.sympify("2*k_1*psi_1_x"))
    assert same(derivative.diff("w_0"), sympy.sympify("4*psi_0**3"))
    assert f"of order {scheme.order}" in str(shown)
    assert r"\psi_{1,x}" in shown._repr_latex_()


def test_names_never_merge_and_stay_text():
    V = FunctionSpace(UnitIntervalMesh(3), "DG", 1)
    u, mu, v = Function(V, name="w"), TrialFunction(V), TestFunction(V)
    first, second, odd = (Constant(1, name=name) for name in ("mu", "mu", "50% & $x"))
    H = (first - second + Constant(2.5)) * u**2 * dx + odd * jump(u) ** 2 * dS + u**2 * ds(1)
    shown = show_scheme(HamiltonianSystem(H, u, dissipation=mu * v * dx), AVF())
    (_, energy), *_ = equations_of(shown)
    assert re.fullmatch(
        r"∫ \(w\*\*2\*\(c_1 . mu . mu'\)\) dx \+ ∫ \(w\*\*2\) ds\(1\) \+ ∫ \('50% & \$x'.*\) dS",
        energy,
    )
    assert "DH(w') = " in str(shown)
    assert "c_1 = 5/2" in str(shown)
    latex = shown._repr_latex_()
    assert r"\text{50\% \& \$x}" in latex
    assert latex.count("{") == latex.count("}")


def test_it_names_its_arguments():
    with pytest.raises(TypeError, match=r"show_scheme\(system, PAVF\(\)\)"):
        show_scheme(gkdv(cells=4).system, PAVF)


def test_an_average_keeps_its_test_function():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(cell_avg(u) ** 2 * dx, u, dissipation=mu * v * dx)
    derivative = integrand(dict(equations(system, Midpoint()))["DH(w)"])
    assert same(derivative, sympy.sympify("2*cell_avg(w)*cell_avg((u0 + u1)/2)"))
