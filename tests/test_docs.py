"""The Python blocks of each page of the manual make up a script, whose results are checked here."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from equations import ROOT, distance, run_python
from firedrake import Function, assemble, dx, errornorm, norm
from PIL import Image
from pyadjoint import set_working_tape, taylor_test

import firedrake_pavf

PAGES = {path.stem: path for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]}


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def run(page):
    names = {"__name__": page}
    exec("\n".join(blocks(page)), names)
    return SimpleNamespace(**names)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_example_is_run():
    source = (ROOT / "tests" / "test_docs.py").read_text("utf-8")
    assert [page for page in PAGES if blocks(page) and f'run("{page}")' not in source] == [
        "recipes"
    ]


def test_readme():
    history = run("README").history
    assert history.drift().max() < 1e-12 < history.drift("energy").max() < 1e-3


def test_tutorial(tmp_path, capsys):
    page = run("tutorial")
    assert capsys.readouterr().out.startswith(blocks("tutorial", "text")[0])
    assert float(page.t) == 16
    assert errornorm(page.soliton, page.u) < 2e-3
    assert page.history.drift("energy").max() < 1e-12
    assert (tmp_path / "kdv.png").exists()


def test_choosing():
    pavf, furihata, avf = run("choosing").errors
    assert 20 * avf < min(pavf, furihata) < max(pavf, furihata) < 0.1


def test_irksome():
    page = run("irksome")
    assert distance(page.z, page.by_irksome) < 1e-11 < 1 < distance(page.z, page.start)


def test_formulation():
    stepper = run("formulation").stepper
    assert stepper.energy() == pytest.approx(stepper.supplied() - stepper.dissipated(), rel=1e-12)
    assert stepper.energy() > stepper.dissipated() > 0.01


def test_boundaries():
    """After the transient, u = t(1 − x) − x(1 − x)(2 − x)/6."""
    page = run("boundaries")
    assert assemble(page.u * dx) == pytest.approx(1 - 1 / 24, abs=1e-5)
    assert page.stepper.invariant() == pytest.approx(0, abs=1e-12)


def test_running(tmp_path):
    """With its reflection, the left half of the pulse has the height exp(−(5 − t)²)."""
    page = run("running")
    assert page.history.time[-1] == pytest.approx(5 - np.log(10) ** 0.5, abs=1e-3)
    assert page.stepper.event == 0
    assert float(page.t) == pytest.approx(page.history.time[-1] + 1)
    assert (tmp_path / "output" / "wave.pvd").exists()


def test_accuracy():
    page = run("accuracy")
    assert page.history["dt"].max() > 100 * page.history["dt"][1]
    variation = norm(page.u - assemble(page.u * dx))
    assert variation == pytest.approx(2**0.5 / np.pi * np.exp(-(np.pi**2)), rel=2e-3)


def test_studies():
    page = run("studies")
    assert page.order == pytest.approx(4, abs=0.2)
    assert page.areas[0] == pytest.approx(np.pi**0.5, rel=1e-10)
    assert page.areas[0] > page.areas[1] > page.areas[2]
    with Image.open("pulse.gif") as movie:
        assert movie.n_frames == 10


def test_a_batch_job_resumes(tmp_path):
    unbroken = run("checkpoints").u
    (tmp_path / "state.h5").unlink()
    exec(blocks("checkpoints")[0].replace("run(4", "run(1"), {})
    page = run("checkpoints")
    assert page.history.time[0] == 1
    assert norm(page.u) == pytest.approx(norm(unbroken), rel=1e-12)
    assert run("checkpoint-format").record["steps"] == 200


def test_solvers(capsys):
    assert run("solvers").history.drift().max() < 1e-12
    assert "ILU(2)" in capsys.readouterr().out


def test_gradients():
    with set_working_tape():
        page = run("gradients")
        assert page.rate > 1.9
        assert page.scheduled(page.speed) == pytest.approx(page.J, rel=1e-12)
        assert taylor_test(page.scheduled, page.speed, Function(page.V).assign(0.01)) > 1.9


def test_method():
    page = run("method")
    assert page.work == pytest.approx(page.change, rel=1e-13)
    assert page.stepper.invariant() == pytest.approx(assemble(page.polarised(page.old, page.new)))


def test_invariants():
    page = run("invariants")
    assert max(page.exact) < 1e-13 < 1e-6 < page.approximate


def test_constraints():
    assert assemble(run("constraints").force * dx) == pytest.approx(4, rel=1e-10)


def test_long_runs():
    page = run("long-runs")
    assert page.stepper.restarts > 0
    assert page.history.drift("energy").max() < 2e-3


def test_solver_options():
    page = run("solver-options")
    assert page.history.drift().max() < 1e-12
    assert page.stepper.snes.ksp.pc.getType() == "fieldsplit"


def test_forms():
    assert run("forms").stepper.energy() == pytest.approx(2)


def test_files(tmp_path):
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    assert run("files").circumference == pytest.approx(12 * np.pi, rel=1e-3)


def test_messages():
    assert "theta=0.3" in run("messages").message


def test_api(capsys):
    run("api")
    assert "direction" in capsys.readouterr().out


def test_the_manual_builds_without_warnings(tmp_path):
    run_python("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path)
    reference = (tmp_path / "reference" / "api.html").read_text("utf-8")
    for name in firedrake_pavf.__all__:
        assert f"firedrake_pavf.{name}" in reference


def test_the_readme_links_to_every_page():
    links = re.findall(r"\]\((docs/[^)#]+\.md)", PAGES["README"].read_text("utf-8"))
    assert {ROOT / link for link in links} | {PAGES["README"], PAGES["index"]} == {*PAGES.values()}
