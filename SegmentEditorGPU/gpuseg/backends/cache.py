"""Numba's cache of compiled kernels, made quick to open and safe to keep across upgrades."""

import contextlib
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """It is only ever a short cut: if anything is wrong with it, the kernel is compiled."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load machine code without first importing Numba's whole library, and SciPy with it."""
        try:
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # a damaged file raises whatever unpickling it comes to
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can file one signature's code under another's.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep the code, unless the disk is full or may not be written."""
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Numba looks only at a kernel's own file, but its helpers are compiled into it too."""
        return super()._index_key(sig, codegen), _digest(Path(self._py_func.__code__.co_filename))


@functools.cache
def _digest(path: Path) -> str:
    """Return a digest of a module, and of those in its folder from which it imports."""
    source = path.read_text(encoding="utf-8")
    names = re.findall(r"^from \.(\w+) import", source, re.MULTILINE)
    parts = [source, *(_digest(path.with_name(f"{name}.py")) for name in names)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()
