"""Installing the package, and the script that provides Firedrake."""

import os
import shutil
import subprocess
import sys

import pytest
from equations import ROOT, python_command

WHERE = "import firedrake, firedrake_pavf as p; print(firedrake.__file__, p.__file__, sep='\\n')"


def call(*command, cwd, **variables):
    environment = python_command()[1] | {"PYTHONPATH": ""} | variables
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "a checkout"
    for name in ("firedrake_pavf", "scripts"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.mark.parametrize("source", ["folder", "wheel", "git"])
def test_pip_installs_the_package_and_nothing_else(checkout, tmp_path, source):
    pip, requirement = [sys.executable, "-m", "pip"], checkout
    offline = ["--no-index", "--no-build-isolation"]
    if source == "wheel":
        call(*pip, "wheel", *offline, checkout, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    elif source == "git":
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in ["init"], ["add", "."], [*identity, "commit", "-m", "test"]:
            call("git", *arguments, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    call(*pip, "install", *offline, "--target", tmp_path / "site", requirement, cwd=tmp_path)
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"firedrake_pavf"}
    for sources in "firedrake_pavf/**/*.py", "firedrake_pavf/**/*.c":
        installed, expected = (
            {path.relative_to(top) for path in top.glob(sources)}
            for top in (tmp_path / "site", ROOT)
        )
        assert installed == expected != set()


def test_with_firedrake_uses_the_active_one_and_its_own_checkout(checkout, tmp_path):
    import firedrake

    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    result = call(
        checkout / "scripts" / "with-firedrake",
        *("python", "-c", WHERE),
        cwd=tmp_path,
        PATH=path,
        FIREDRAKE_PAVF_CACHE=str(tmp_path / "cache"),
    )
    assert result.stdout.splitlines() == [
        firedrake.__file__,
        str(checkout / "firedrake_pavf" / "__init__.py"),
    ]
    assert result.stderr == ""
    assert not (tmp_path / "cache").exists()
