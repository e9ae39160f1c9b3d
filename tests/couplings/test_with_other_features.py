"""Each kind of coupling, with each scheme and with the other features of a stepper."""

from functools import partial

import numpy as np
import pytest
from controlled import Recorded, careless, summed_along
from coupled_equations import column, filtered, made, measured, phases, slabs, tank, tied
from equations import distance, orders, sweep, take_steps
from firedrake import *

from firedrake_pavf import AVF, PAVF, Furihata, show_scheme

pytestmark = careless
MODELS = {
    "phases": phases,
    "drained": partial(phases, fixed=False, reservoir="zero"),
    "sealed": partial(phases, reservoir=None),
    "tiny": partial(phases, unit=1e-8),
    "column": column,
    "filtered": filtered,
    "smoothed": partial(filtered, linear=True),
    "tied": tied,
    "tank": tank,
    "slabs": slabs,
    "measured": measured,
    "loaded": partial(measured, heavy=False),
}
SCHEMES = {
    "PAVF": PAVF(),
    **{f"AVF{order}": AVF(order=order) for order in (2, 3, 4, 6)},
    **{f"Furihata{order}": Furihata(order=order) for order in (2, 4)},
}
models = pytest.mark.parametrize("name", MODELS)


def assert_balanced(history):
    assert np.ptp(history.invariant) < 1e-12 * abs(history.energy).max()


def settled(name):
    """A model whose rough start lies behind it."""
    m = made(MODELS[name])
    m.stepper(AVF(order=3)).run(0.4)
    return m


def end_of(m, scheme, steps, **options):
    """u after a further time of 0.4, with the history. The model is left as it was."""
    first, m.dt = m.u.copy(deepcopy=True), 0.4 / steps
    history = m.stepper(scheme, **options).run(0.8)
    last = m.u.copy(deepcopy=True)
    m.u.assign(first), m.t.assign(0.4)
    return last, history


@models
@pytest.mark.parametrize("scheme", SCHEMES)
@sweep(but=["PAVF-phases", "AVF4-drained", "AVF4-filtered", "PAVF-smoothed", "Furihata2-tied"])
def test_order_and_balance(name, scheme):
    m, order = settled(name), getattr(SCHEMES[scheme], "order", 2)
    exact, _ = end_of(m, AVF(order=6), 64)
    runs = [end_of(m, SCHEMES[scheme], n) for n in ((2, 4) if order > 4 else (8, 16))]
    errors = [distance(u, exact) for u, _ in runs]
    assert orders(errors)[0] > order - 0.5 or errors[-1] < 1e-11, errors
    if name != "measured":  # Its H contains the time.
        assert_balanced(runs[-1][1])


@models
@pytest.mark.parametrize("scheme", ["PAVF", "AVF2", "AVF4"])
@pytest.mark.parametrize("option", ["inexact", "plain"])
@sweep
def test_other_solvers(name, scheme, option):
    if option == "inexact" and name in ("measured", "loaded"):
        with pytest.raises(ValueError, match="needs an invariant"):
            made(MODELS[name]).stepper(SCHEMES[scheme], restore_invariant=True)
        return
    m = settled(name)
    options = {"restore_invariant": True} if option == "inexact" else {"fast_path": False}
    usual, _ = end_of(m, SCHEMES[scheme], 8)
    other, history = end_of(m, SCHEMES[scheme], 8, **options)
    error = distance(usual, end_of(m, AVF(order=6), 32)[0])
    assert distance(other, usual) < (error if option == "inexact" else 0) + 1e-10
    if name != "measured":
        assert_balanced(history)


@models
@pytest.mark.parametrize("scheme", ["AVF3", "AVF4"])
@sweep(but=["AVF4-loaded", "AVF4-filtered"])
def test_a_tolerance(name, scheme):
    exact, m = made(MODELS[name]), made(MODELS[name])
    exact.dt = 1 / 64
    exact.stepper(AVF(order=7)).run(1)
    history = m.stepper(SCHEMES[scheme]).run(1, tolerance=1e-5)
    assert distance(m.u, exact.u) < 1e-4
    assert len(history.time) < (300 if scheme == "AVF3" else 100)


@pytest.mark.parallel([1, 2])
@models
@pytest.mark.parametrize("scheme", ["PAVF", "AVF4"])
@sweep(but=["2-PAVF-phases", "2-PAVF-tied", "2-PAVF-tank", "2-AVF4-filtered", "2-AVF4-loaded"])
def test_checkpoints_and_output(name, scheme, tmp_path):
    folder = COMM_WORLD.bcast(tmp_path)
    first, second = made(MODELS[name]), made(MODELS[name])
    stepper, resumed = (m.stepper(SCHEMES[scheme]) for m in (first, second))
    stepper.run(3 * first.dt, output=folder / "u.pvd", checkpoint=folder / "state.h5")
    resumed.load(folder / "state.h5")
    assert distance(second.u, first.u) == 0
    take_steps(stepper, 3), take_steps(resumed, 3)
    assert distance(second.u, first.u) < 1e-12
    assert resumed.invariant() == pytest.approx(stepper.invariant(), rel=1e-12)
    files = {"tank": ["u", "u_field1"], "slabs": ["u", "u_field1"]}.get(name, ["u"])
    assert sorted(path.stem for path in folder.glob("*.pvd")) == files
    assert all((folder / f"{x}.pvd").read_text().count("<DataSet") == 4 for x in files)


@pytest.mark.parallel([1, 2])
@models
@pytest.mark.parametrize("scheme", ["PAVF", "AVF2", "AVF3", "Furihata4"])
@sweep(but=["1-AVF2-phases", "1-AVF2-filtered"])
def test_gradients(name, scheme):
    Recorded(MODELS[name], summed_along(SCHEMES[scheme])).check()


@pytest.mark.parametrize(
    ("name", "words"), [("filtered", "define the other"), ("phases", "mu has"), ("tank", "PAVF")]
)
def test_the_scheme_is_shown(name, words):
    assert words in str(show_scheme(made(MODELS[name]).system, PAVF()))
