"""What pip installs, from a wheel and from git, used outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cli import study

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = Path("SegmentEditorGPU", "gpuseg")
OFFLINE = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")

pytestmark = pytest.mark.once


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *OFFLINE], check=True)


def files_in(package):
    files = [path for path in package.rglob("*") if path.is_file()]
    return {p.relative_to(package): p.read_bytes() for p in files if "__pycache__" not in p.parts}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / PACKAGE, folder / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def from_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", source, "--wheel-dir", folder)
    pip("install", *folder.glob("*.whl"), "--no-compile", "--target", folder / "site")
    return folder / "site"


def test_a_git_url_and_a_wheel_both_install_every_file(source, from_wheel, tmp_path, missing):
    if shutil.which("git") is None:
        missing("needs git")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Test"]):
        subprocess.run([*git, *command], check=True)
    pip("install", f"git+{source.as_uri()}", "--no-compile", "--target", tmp_path)
    expected = files_in(source / PACKAGE)
    assert {".cl", ".h", ".py"} <= {path.suffix for path in expected}
    assert files_in(from_wheel / "gpuseg") == expected == files_in(tmp_path / "gpuseg")


def test_the_installed_command_segments_on_each_back_end(from_wheel, segment, backend):
    expected = segment("--backend", backend)
    [program] = from_wheel.glob("*/gpuseg*" if os.name == "nt" else "bin/gpuseg")
    arguments = ["image.nrrd", "seeds.nrrd", "-o", "installed.nrrd", "--background", "9"]
    environment = {**os.environ, "PYTHONPATH": str(from_wheel)}
    subprocess.run(
        [program, "scape", *arguments, "--backend", backend], env=environment, check=True
    )
    assert np.array_equal(study.read("installed.nrrd"), expected)
