"""The level set beside ITK's sparse field, at large sizes, on awkward images, and on a device."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import gpuseg
from gpuseg.backends import choose_backend
from gpuseg.levelset.device_front import KERNELS
from gpuseg.levelset.tiles import VOXELS

from . import nvrtc
from .cases import Case
from .measure import Timing, peak_bytes, table, timed

CENTRE, RADIUS = (100, 110, 62), 5
WHITE_MATTER: dict[str, Any] = {"intensity_range": (100, 130), "smoothness": 0.25}
LARGE = (426, 512, 512)
AWKWARD_SIDE = 192  # as many voxels as brain-t1
LEAST_BYTES = 12  # that a voxel's update must move: φ in, the feature in, φ out

COLD_START = """
import sys, time, numpy as np
image, seeds = (np.load(path) for path in sys.argv[2:])
for _ in range(2):
    start = time.perf_counter()
    import gpuseg
    gpuseg.level_set(image, seeds, background=2, backend=sys.argv[1])
    print(time.perf_counter() - start)
"""
PLACES = """
KERNEL void places(GLOBAL i64* out)
{
    Triple shape = triple(64, 64, 64);
    out[THREAD] = own_place(1000);
    for (int cell = THREAD; cell < 6 * K; cell += 64)
        out[64 + cell] = halo_place(cell, tile_at(1000, tile_counts(shape)), shape);
}
"""

Row = tuple[str, str, str]  # what is measured, the target, the figure


def report(
    cases: Mapping[str, Case], backends: Sequence[str], peer_seconds: float, repeats: int
) -> str:
    """Return a Markdown table with each target beside each back end's figure."""
    brain = cases["brain-t1"]
    image = brain.read("image")
    itk_seconds, itk_voxels = _sparse_field(image)
    columns = [
        [
            *_white_matter(image, backend, itk_seconds, itk_voxels, repeats),
            *_defaults(brain, backend, peer_seconds, repeats),
        ]
        for backend in backends
    ]
    rows = [(*same[0][:2], *(row[2] for row in same)) for same in zip(*columns, strict=True)]
    return (
        f"On `brain-t1`, from a sphere of radius {RADIUS} in the white matter, SimpleITK's "
        f"`ThresholdSegmentationLevelSetImageFilter` took {itk_seconds:.1f} s for 500 iterations "
        f"and {itk_voxels:,} voxels. Grow from seeds took {peer_seconds:.1f} s. The defaults use "
        "`seeds-3` and object against background, and run until settled.\n\n"
        + table(["", "Target", *backends], rows)
    )


def device_counts(cases: Mapping[str, Case], backend: str) -> str:
    """Return what the device does while the white matter grows to 200 mL."""
    image = cases["brain-t1"].read("image")
    with gpuseg.LevelSet(image, backend=backend, **WHITE_MATTER) as solver:
        solver.set_seeds(_sphere(image) <= 0)
        while solver.volume_ml(1) < 200 and not solver.step(0):
            solver.take_changes()
        assert solver.backend.device is not None
        usage = solver.backend.device.usage
        fewer = solver.iterations * image.size / (solver.updates * VOXELS)
    used = [nvrtc.resources(nvrtc.compile_for(KERNELS, sm)) for sm in nvrtc.ARCHITECTURES]
    registers, spills = np.max([pair for kernels in used for pair in kernels.values()], axis=0)
    own, halo = sector_use(backend)
    rows = [
        ("Voxel updates, against dense sweeps", "10 times fewer", f"{fewer:.0f} times fewer"),
        ("Launches for each read-back", "at least 16", f"{usage.launches / usage.readbacks:.0f}"),
        ("Bytes copied for a preview update", "", f"{usage.bytes_read // usage.readbacks:,}"),
        ("Device bytes a voxel", "", f"{usage.peak_bytes / image.size:.1f}"),
        ("Most registers, and spilled bytes", "no spills", f"{registers}, {spills}"),
        ("Share of each 32-byte sector that a warp uses: a tile", "", f"{own:.0%}"),
        ("The same, while it reads a tile's halo", "", f"{halo:.0%}"),
    ]
    return table(["Level set", "Target", "Counted"], rows)


def sector_use(backend: str) -> tuple[float, float]:
    """Run the kernels' own addressing, and return how much of what a warp fetches it uses."""
    device = choose_backend(backend).device
    assert device is not None
    out = device.empty(VOXELS + 6**3, np.int64)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "places.cl"
        path.write_text(f'#include "{KERNELS.as_posix()}"\n{PLACES}', encoding="utf-8")
        device.launch(path, "places", 1, VOXELS, out)

    def share(places: np.ndarray) -> float:
        warps = np.split(places, range(32, len(places), 32))
        return len(places) / (8 * sum(len(np.unique(warp // 8)) for warp in warps))

    own, halo = np.split(device.download(out), [VOXELS])
    return share(own), share(halo)


def _sphere(image: np.ndarray) -> np.ndarray:
    """Return the signed distance from the starting sphere, which is negative inside."""
    axes = np.ogrid[tuple(slice(count) for count in image.shape)]
    squares = sum((axis - c) ** 2 for axis, c in zip(axes, CENTRE, strict=True))
    return np.asarray(np.sqrt(squares) - RADIUS, np.float32)


def _sparse_field(image: np.ndarray) -> tuple[float, int]:
    peer = sitk.ThresholdSegmentationLevelSetImageFilter()
    peer.SetLowerThreshold(WHITE_MATTER["intensity_range"][0])
    peer.SetUpperThreshold(WHITE_MATTER["intensity_range"][1])
    peer.SetCurvatureScaling(5)
    peer.SetNumberOfIterations(500)
    peer.SetMaximumRMSError(0)
    inputs = [sitk.GetImageFromArray(array) for array in (_sphere(image), image.astype("f4"))]
    start = time.perf_counter()
    phi = peer.Execute(*inputs)
    return time.perf_counter() - start, int(np.sum(sitk.GetArrayFromImage(phi) < 0))


def _white_matter(
    image: np.ndarray, backend: str, itk_seconds: float, itk_voxels: int, repeats: int
) -> Iterator[Row]:
    seeds, updates = (_sphere(image) <= 0).astype(np.uint8), []

    def reach() -> None:
        with gpuseg.LevelSet(image, backend=backend, **WHITE_MATTER) as solver:
            solver.set_seeds(seeds)
            while 1000 * solver.volume_ml(1) < itk_voxels and not solver.step(0.005):
                pass
            if np.count_nonzero(solver.labels) < itk_voxels:
                raise RuntimeError("The surface settled before it had reached ITK's volume.")
            updates.append(solver.updates)

    def settle() -> np.ndarray:
        return gpuseg.level_set(image, seeds, backend=backend, **WHITE_MATTER)

    timing = timed(reach, repeats)
    ratio = itk_seconds / timing.median
    yield "Reaching ITK's volume, whole call", "50 times sooner", f"{timing}: {ratio:.0f} times"

    rate = updates[-1] * VOXELS * LEAST_BYTES / timing.median
    limit = _copy_rate()
    figure = f"{rate / 1e9:.1f} GB/s: {rate / limit:.0%} of the host's {limit / 1e9:.1f} GB/s"
    yield f"Its updates at {LEAST_BYTES} bytes a voxel, against a plain copy", "", figure

    low, high = WHITE_MATTER["intensity_range"]
    pieces, _ = ndimage.label((image >= low) & (image <= high))
    filled, settled = pieces == pieces[CENTRE], settle() != 0
    strays = np.sum(settled & ~ndimage.binary_dilation(filled, np.ones((3, 3, 3))))
    figure = f"{timed(settle, repeats, warm_up=False)}: {settled.sum():,} voxels, {strays} of them"
    target = f"within the flood fill's {filled.sum():,} voxels"
    yield "Settling", target, f"{figure} not in or next to it"
    yield "Its peak memory", "16 bytes a voxel", f"{peak_bytes(settle) / image.size:.1f}"


def _defaults(brain: Case, backend: str, peer_seconds: float, repeats: int) -> Iterator[Row]:
    image, seeds = brain.read("image"), brain.read("seeds-3")

    def call() -> None:
        gpuseg.level_set(image, seeds, background=brain.background, backend=backend)

    timing = timed(call, repeats)
    a_voxel = timing.median / image.size
    ratio = peer_seconds / timing.median
    yield "Defaults, whole call", "", f"{timing}: {ratio:.1f} times Grow from seeds"
    yield "Their peak memory", "16 bytes a voxel", f"{peak_bytes(call) / image.size:.1f}"
    extra = _cold_start(image, seeds, backend)
    yield "First result in a new process", "at most 1.5 s more", f"{extra:.2f} s more"

    spacing = np.array(brain.spacing) * image.shape / LARGE
    seconds, peak = _once(*_enlarged(image, seeds), backend, spacing=spacing, background=2)
    slower, name = seconds / np.prod(LARGE) / a_voxel, " × ".join(map(str, LARGE[::-1]))
    yield f"{name}, time a voxel", "at most 1.5 times", f"{Timing((seconds,))}: {slower:.2f} times"
    yield "Its peak memory", "16 bytes a voxel", f"{peak / np.prod(LARGE):.1f}"
    for name, values, strokes, settings in _awkward():
        seconds, _ = _once(values, strokes, backend, **settings)
        yield f"{name}, time a voxel", "a few times", f"{seconds / values.size / a_voxel:.2f} times"


def _once(image: np.ndarray, seeds: np.ndarray, backend: str, **settings: Any) -> tuple[float, int]:
    """Return the seconds and the peak memory of one call."""
    seconds = []

    def call() -> None:
        start = time.perf_counter()
        gpuseg.level_set(image, seeds, backend=backend, **settings)
        seconds.append(time.perf_counter() - start)

    peak = peak_bytes(call)
    return seconds[0], peak


def _cold_start(image: np.ndarray, seeds: np.ndarray, backend: str) -> float:
    environment = {**os.environ, "PYTHONPATH": str(Path(gpuseg.__file__).parents[1])}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("image.npy", "seeds.npy")]
        np.save(paths[0], image)
        np.save(paths[1], seeds)
        command = [sys.executable, "-c", COLD_START, backend, *map(str, paths)]
        first, second = subprocess.check_output(command, env=environment).split()
    return float(first) - float(second)


def _copy_rate() -> float:
    """Return the bytes a second that NumPy reads and writes while it copies 256 MB."""
    source, target = np.ones(1 << 28, np.uint8), np.empty(1 << 28, np.uint8)
    return 2 * source.size / min(timed(lambda: np.copyto(target, source), 3).runs)


def _enlarged(image: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Resample to the papers' large size, and add noise."""
    source = sitk.GetImageFromArray(image)
    steps = np.divide(image.shape, LARGE)[::-1]
    grid = {"size": LARGE[::-1], "outputSpacing": steps, "outputOrigin": (steps - 1) / 2}
    large = sitk.GetArrayFromImage(sitk.Resample(source, outputPixelType=sitk.sitkInt16, **grid))
    random = np.random.default_rng(0)
    for plane in large:
        plane += np.rint(3 * random.standard_normal(plane.shape, np.float32)).astype(np.int16)
    nearest = [
        ((np.arange(n) + 0.5) * s).astype(int) for n, s in zip(LARGE, steps[::-1], strict=True)
    ]
    return large, seeds[np.ix_(*nearest)]


def _awkward() -> Iterator[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]]:
    """Yield images that the front must fill entirely, or that make it work hard."""
    side, random = AWKWARD_SIDE, np.random.default_rng(0)
    shape, middle = (side,) * 3, slice(side // 2 - 2, side // 2 + 3)
    seeds = np.zeros(shape, np.uint8)
    seeds[middle, middle, middle] = 1
    j, i = np.indices(shape[1:]) - side / 2
    turns = np.hypot(j, i) / 12 - np.arctan2(j, i) / (2 * np.pi)
    spiral = np.broadcast_to((turns % 1 < 0.6) | (np.hypot(j, i) < 6), shape) * np.uint8(100)
    yield "A long spiral", spiral, seeds, {}
    yield "A flat image", np.zeros(shape, np.uint8), seeds, {}
    noise = random.normal(100, 20, shape).astype(np.float32)
    yield "Pure noise", noise, seeds, {}
    against = seeds.copy()
    against[side // 2, [4, -5]] = against[side // 2, :, [4, -5]] = 2
    yield "Pure noise, against a background", noise, against, {"background": 2}
    many = np.zeros(shape, np.uint8)
    for label, corner in enumerate(random.integers(0, side - 4, (200, 3)), 1):
        many[tuple(slice(start, start + 4) for start in corner)] = label
    clouds = ndimage.gaussian_filter(noise, 2)
    yield "200 labels", clouds, many, {"background": 200}
