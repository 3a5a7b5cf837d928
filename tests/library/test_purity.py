"""The shape of the distribution."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from guides import GUIDES, follow
from helpers import ROOT
from servers import program

OUTSIDE = {
    "pslb_adapters",
    "os",
    "io",
    "pathlib",
    "socket",
    "threading",
    "time",
    "asyncio",
    "sqlite3",
    "subprocess",
    "logging",
    "pickle",
}


def test_the_library_imports_no_adapter_and_nothing_that_touches_the_outside():
    imported = set()
    for path in (ROOT / "pslb_stream").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
            elif isinstance(node, ast.Attribute):
                assert node.attr not in ("utcnow", "today"), path
                assert ast.unparse(node) != "datetime.now", path
    assert "numpy" in imported
    assert imported & OUTSIDE == set()


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def files(folder):
    paths = (path for path in folder.rglob("*.*") if path.suffix != ".pyc")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folders into which a wheel and a git URL have been installed."""
    source, *targets = map(tmp_path_factory.mktemp, ("source", "wheel", "git"))
    for folder in ("pslb_stream", "adapters"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run(program("git"), *arguments, cwd=source)
    pip, flags = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation"]
    run(*pip, "wheel", *flags, ".", cwd=source)
    packages = [*source.glob("*.whl"), f"git+{source.as_uri()}"]
    for target, package in zip(targets, packages, strict=True):
        run(*pip, "install", *flags, "--no-compile", "--target", target, package)
    return dict(zip(("wheel", "git"), targets, strict=True))


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installation_has_every_file_as_it_is_and_runs(installed, origin, tmp_path):
    target = installed[origin]
    for package in ("pslb_stream", "adapters/pslb_adapters", "adapters/pslb"):
        assert files(target / package.rpartition("/")[2]) == files(ROOT / package)
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    code = "import pslb_adapters; print(pslb_adapters)"
    assert str(target) in run(sys.executable, "-c", code, **elsewhere)
    assert "the right arm" in run(target / "bin" / "pslb", "demo", "--runs", "1", **elsewhere)


@pytest.mark.parametrize(
    ("guide", "origin"), [*zip(GUIDES, ["wheel", "git", "wheel"], strict=True)]
)
def test_the_guides_run_from_an_installation(installed, guide, origin, tmp_path):
    """Both have the same bytes, so one is enough for each guide."""
    follow(guide, tmp_path, installed[origin])
