"""Run a command in the project's own virtual environment, which is made on first use.

It needs only the standard library, and loads on an old Python, in order to say what to install.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
VERSIONS = ("3.13", "3.12", "3.11")  # those for which slicer-core has a wheel


def run(extra: str, arguments: Sequence[str], cwd: Path | None = None) -> int:
    """Run Python with gpuseg and one of its extras installed, and return the exit status."""
    prepare(extra)
    # As activating would, so that the programs that pip installed are found.
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")])
    child = subprocess.Popen([str(PYTHON), *arguments], cwd=cwd, env={**os.environ, "PATH": path})
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the child too: let it tidy up
    return child.wait()


def is_active() -> bool:
    """Return whether this process runs in the environment."""
    return Path(sys.prefix).resolve() == FOLDER.resolve()


def prepare(extra: str) -> None:
    """Install gpuseg with an extra, unless that was done for this pyproject.toml."""
    if not _version_of(str(PYTHON)):
        _create()
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    record = FOLDER / f"installed-{extra}"
    if record.is_file() and record.read_text() == wanted:
        return
    print(f"Installing packages into {FOLDER}. The first time takes a few minutes.", flush=True)
    install = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*install, "--prefer-binary", "--editable", f".[{extra}]"], cwd=ROOT):
        sys.exit(
            "pip could not install the packages, for the reason above. Check the network, and "
            "that slicer-core has a wheel for this system."
        )
    record.write_text(wanted)


def _create() -> None:
    python = suitable_python()
    made = False
    try:
        made = subprocess.call([python, "-m", "venv", "--clear", str(FOLDER)]) == 0
    finally:
        if not made:  # also after Ctrl-C, it has a Python but no pip
            shutil.rmtree(FOLDER, ignore_errors=True)
    if not made:
        sys.exit("Python cannot make a virtual environment. On Debian, install python3-venv.")


def suitable_python() -> str:
    """Return this Python if slicer-core has a wheel for it, or else one on the PATH that has."""
    own = ".".join(map(str, sys.version_info[:2]))
    if own in VERSIONS:
        return sys.executable
    for version in VERSIONS:
        other = shutil.which(f"python{version}")
        if other and _version_of(other) == version:
            return other
    sys.exit(
        f"This is Python {own}, but gpuseg with Slicer's libraries (slicer-core) needs Python "
        f"{VERSIONS[-1]} to {VERSIONS[0]}. Install one of those, and run this script with it."
    )


def _version_of(python: str) -> str:
    """Return "3.12" or the like, or "" if that Python does not start."""
    code = "import sys; print(*sys.version_info[:2], sep='.')"
    try:
        return subprocess.run([python, "-c", code], capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


if __name__ == "__main__":  # python3 Scripts/environment.py EXTRA...
    for name in sys.argv[1:]:
        prepare(name)
