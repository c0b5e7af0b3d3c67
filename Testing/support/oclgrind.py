"""Run a snippet of Python with Oclgrind as the OpenCL device."""

import os
import shutil
import subprocess
import sys
import textwrap


def oclgrind_report(code, missing, tmp_path):
    """Return what Oclgrind reports of races and bad accesses. The snippet must succeed."""
    if shutil.which("oclgrind") is None:
        missing("needs oclgrind")
    log = tmp_path / "oclgrind.log"
    script = tmp_path / "under_oclgrind.py"
    script.write_text(
        "from gpuseg.backends import choose_backend\n"
        "assert 'Oclgrind' in choose_backend('opencl').description\n" + textwrap.dedent(code)
    )
    checks = ["--data-races", "--uniform-writes", "--num-threads", "1", "--log", str(log)]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(sys.path),
        "PYOPENCL_NO_CACHE": "1",
        "GPUSEG_OPENCL_DEVICE": "Oclgrind",
    }
    run = subprocess.run(
        ["oclgrind", *checks, sys.executable, str(script)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return log.read_text()
