import re

import pytest
from equations import ROOT, run_python
from firedrake import errornorm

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
