"""The cache of CPU kernels, from one process to the next."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.numba

KERNEL = """
import numpy as np
from gpuseg.backends.cpu import kernel
from .factor import FACTOR

@kernel
def scaled(count):
    return FACTOR * len(np.ones(count))
"""
CALL = """
import sys
import gpuseg, method.factor
if sys.argv[1:]:  # an upgrade while the process runs
    import time; time.sleep(0.05)  # a file's clock is coarse
    with open(method.factor.__file__, "w") as file:
        file.write(sys.argv[1])
from method.kernels import scaled
print(scaled(3), len(scaled.stats.cache_hits), int("scipy.linalg" in sys.modules))
"""


def test_a_kernel_is_kept_until_a_helper_changes_or_the_cache_is_damaged(tmp_path):
    folder, cache = tmp_path / "method", tmp_path / "cache"
    folder.mkdir()
    (folder / "kernels.py").write_text(KERNEL)
    (folder / "factor.py").write_text("FACTOR = 2")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]),
        "NUMBA_CACHE_DIR": str(cache),
    }

    def call(*upgrade):
        printed = subprocess.check_output([sys.executable, "-c", CALL, *upgrade], env=environment)
        return [int(word) for word in printed.split()]

    assert call()[:2] == [6, 0]
    assert call() == [6, 1, 0]  # from the cache, and without the slow import
    assert call("FACTOR = 10")[:2] == [6, 0]
    assert call()[:2] == [30, 0]
    indices = list(cache.rglob("*.nbi"))
    assert len(indices) == 2  # so a save that fails cannot leave the older code in use
    for index in indices:
        index.write_bytes(index.read_bytes()[:40])
    assert call()[:2] == [30, 0]
    assert call()[:2] == [30, 1]
