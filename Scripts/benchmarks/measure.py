"""Timing, memory and tables, the same for every benchmark."""

import ctypes
import gc
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Timing:
    """Seconds that repeated runs took."""

    runs: tuple[float, ...]

    @property
    def median(self) -> float:
        """The figure that ratios use."""
        return statistics.median(self.runs)

    def __str__(self) -> str:
        scale, unit = (1, "s") if self.median >= 0.1 else (1000, "ms")
        low, high = min(self.runs) * scale, max(self.runs) * scale
        spread = f" ({low:.3g}–{high:.3g})" if len(self.runs) > 1 else ""
        return f"{self.median * scale:.3g} {unit}{spread}"


def timed(call: Callable[[], object], repeats: int = 5, *, warm_up: bool = True) -> Timing:
    """Time `call`, after one untimed run that compiles what it needs."""
    if warm_up:
        call()
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        runs.append(time.perf_counter() - start)
    return Timing(tuple(runs))


def peak_bytes(call: Callable[[], object]) -> int:
    """Return how far resident memory rises during `call`, which should be warm."""
    gc.collect()
    process = psutil.Process()
    if sys.platform == "linux":  # the kernel keeps the exact peak, once freed pages are given back
        ctypes.CDLL(None).malloc_trim(0)
        before = process.memory_info().rss
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")
        call()
        with open("/proc/self/status") as file:
            peak = next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
        return peak * 1024 - before
    samples, done = [process.memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
