"""The package works once it is installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from cases import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, with a result lying in outputs/."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("fkpde", "problems"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, copy)
    (copy / "outputs").mkdir()
    (copy / "outputs" / "old.nc").touch()
    return copy


def assert_first_use_works(requirement, folder):
    target, work = folder / "site", folder / "work"
    work.mkdir()
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, requirement)
    assert {path.name.partition("-")[0] for path in target.iterdir()} == {"bin", "fkpde"}
    away = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(target)}}
    # The module says which copy of the package the command is running.
    run(target / "bin" / "fkpde", "new", "wave.py", **away)
    with (work / "wave.py").open("a") as module:
        module.write("print(fkpde.__file__)\n")
    assert str(target) in run(target / "bin" / "fkpde", "solve", "wave.py", "--plot", **away)
    assert sorted(os.listdir(work / "outputs")) == ["wave.nc", "wave.png"]


def test_a_built_wheel(source, tmp_path):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert all(name.startswith("fkpde") for name in names) and "fkpde/py.typed" in names
    assert_first_use_works(wheel, tmp_path)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url(source, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("GIT_")]:  # as inside a git hook
        monkeypatch.delenv(name)
    git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    run(*git, "init", "--quiet")
    run(*git, "add", ".")
    run(*git, "commit", "--quiet", "--no-gpg-sign", "--message", "Copy")
    assert_first_use_works(f"git+{source.as_uri()}", tmp_path)
