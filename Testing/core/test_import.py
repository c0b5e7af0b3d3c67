import os
import subprocess
import sys

import pytest

import gpuseg
from gpuseg.backends import choose_backend


def run(code):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_importing_loads_no_heavy_library():
    loaded = run("import sys, gpuseg; print(*sys.modules)").split()
    heavy = {"qt", "PySide6", "vtk", "vtkmodules", "slicer", "numba", "cupy", "pyopencl", "scipy"}
    assert "gpuseg.scape" in loaded and not heavy & set(loaded)


def test_with_no_back_end_the_error_says_what_to_install():
    message = run(
        "import sys\n"
        "sys.modules.update(numba=None, cupy=None, pyopencl=None)\n"
        "import gpuseg\n"
        "assert gpuseg.available_backends() == []\n"
        "try: gpuseg.scape([[0, 1]], [[1, 2]])\n"
        "except gpuseg.BackendError as error: print(error)"
    )
    assert all(f"Install {name}" in message for name in ("numba", "CuPy", "PyOpenCL"))


def test_libraries_that_are_broken_count_as_missing(tmp_path):
    for name, error in (
        ("numba", "ValueError"),
        ("cupy", "AttributeError"),
        ("pyopencl", "OSError"),
    ):
        (tmp_path / f"{name}.py").write_text(f"raise {error}('built for NumPy 1')")
    message = run(
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "import gpuseg\n"
        "try: gpuseg.scape([[0, 1]], [[1, 2]])\n"
        "except gpuseg.BackendError as error: print(error)"
    )
    assert message.count("built for NumPy 1") == 3


@pytest.mark.numba
def test_auto_never_prefers_opencl_on_a_processor():
    chosen = choose_backend("auto")
    assert chosen.device.driver.is_gpu if chosen.device else "No GPU" in chosen.note
    assert chosen.name in gpuseg.available_backends()
