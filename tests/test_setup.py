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
@pytest.mark.grid(most=1)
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


class Machine:
    """One with no Firedrake, on which the named programs only report how they were called."""

    def __init__(self, checkout, *programs):
        self.checkout, self.cache = checkout, checkout.parent / "cache"
        self._bin = checkout.parent / "bin"
        for name in ("bash", "dirname", "id", "mkdir", "rm", "sed", "tail", "touch", "uname"):
            self._bin.mkdir(exist_ok=True)
            (self._bin / name).symlink_to(shutil.which(name))
        for path in [self._bin / name for name in programs]:
            self.program(path, f'echo "called {path.name} $*" >&2')
        for name in ("install-system-packages", "build-from-source"):
            self.program(checkout / "scripts" / name, f"echo called {name} >&2")

    @staticmethod
    def program(path, line):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{line}\n")
        path.chmod(0o755)

    def has_built(self, name, stamp):
        self.program(self.cache / name / "bin" / "python", f'[ "$1" != -V ] || echo {name}')
        (self.cache / name / f".done-{stamp}").touch()

    def run(self, **variables):
        variables |= {"PATH": str(self._bin), "FIREDRAKE_PAVF_CACHE": str(self.cache)}
        command = [self.checkout / "scripts" / "with-firedrake", "python", "-V"]
        return subprocess.run(command, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_any_conda_is_asked_for_conda_forge_alone(checkout, manager):
    machine = Machine(checkout, manager)
    result = machine.run()
    assert f"called {manager} create" in result.stderr
    assert "--override-channels --channel conda-forge" in result.stderr
    assert "install-system-packages" not in result.stderr
    # It has reported success and installed nothing, as it does when it is interrupted.
    assert result.returncode and not list(machine.cache.glob("*/.done-*"))


@pytest.mark.parametrize("programs, build", [((), ""), (("conda",), "source")])
def test_the_source_build_serves_without_a_conda_or_on_request(checkout, programs, build):
    messages = Machine(checkout, *programs).run(FIREDRAKE_PAVF_BUILD=build).stderr
    assert "called build-from-source" in messages and "called conda" not in messages


@pytest.mark.parametrize(
    "name, stamp, programs",
    [
        ("firedrake-2026.10.0", "build_firedrake", ("conda", "mpicc")),
        ("conda-firedrake-2026.10.0", "install_firedrake", ()),
    ],
)
def test_an_existing_build_is_used_whatever_is_on_the_path(checkout, name, stamp, programs):
    machine = Machine(checkout, *programs)
    machine.has_built(name, stamp)
    (machine.cache / name / ".done-fetch_binaries").touch()
    result = machine.run()
    assert (result.stdout.split()[0], result.stderr) == (name, "")


@pytest.mark.parametrize("build, remedy", [("conda", "Install one"), ("pip", "conda or source")])
def test_a_build_that_cannot_be_had(checkout, build, remedy):
    result = Machine(checkout).run(FIREDRAKE_PAVF_BUILD=build)
    assert result.returncode and remedy in result.stderr
