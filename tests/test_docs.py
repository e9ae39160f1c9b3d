import re

import pytest
from equations import ROOT, run_python
from firedrake import Function, errornorm
from pyadjoint import set_working_tape, taylor_test

import firedrake_pavf


def run_page(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    return names


def test_readme(tmp_path, monkeypatch):
    history = run_page("README.md", tmp_path, monkeypatch)["history"]
    assert history.drift().max() < 1e-12 < history.drift("energy").max() < 1e-3


def test_tutorial(tmp_path, monkeypatch):
    names = run_page("docs/tutorial.md", tmp_path, monkeypatch)
    assert float(names["t"]) == 16
    assert errornorm(names["soliton"], names["u"]) < 2e-3
    assert names["history"].drift("energy").max() < 1e-12
    assert (tmp_path / "kdv.png").exists()


def test_gradients(tmp_path, monkeypatch):
    with set_working_tape():
        names = run_page("docs/gradients.md", tmp_path, monkeypatch)
        assert names["rate"] > 1.9
        assert names["scheduled"](names["speed"]) == pytest.approx(names["J"], rel=1e-12)
        direction = Function(names["V"]).assign(0.01)
        assert taylor_test(names["scheduled"], names["speed"], direction) > 1.9


def test_the_manual_builds_without_warnings(tmp_path):
    run_python("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path)
    reference = (tmp_path / "api.html").read_text("utf-8")
    for name in firedrake_pavf.__all__:
        assert f"firedrake_pavf.{name}" in reference


@pytest.mark.parametrize(
    "link", re.findall(r"\]\((docs/[^)#]+)", (ROOT / "README.md").read_text("utf-8"))
)
def test_links_in_the_readme(link):
    assert (ROOT / link).exists()
