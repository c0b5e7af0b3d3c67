"""Read image files through SimpleITK: the header first, and the voxels only if they can fit."""

import contextlib
import glob
import gzip
import math
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..errors import InputError
from ..memory import require_memory
from ..volume import MAX_VOXELS
from .grids import Grid
from .names import extension

FORMATS = "NRRD, NIfTI, MetaImage or a DICOM folder"
# Named, because ITK's own guess goes by lower-case extensions.
READERS = {
    ".nrrd": "NrrdImageIO",
    ".seg.nrrd": "NrrdImageIO",
    ".nhdr": "NrrdImageIO",
    ".nii": "NiftiImageIO",
    ".nii.gz": "NiftiImageIO",
    ".mha": "MetaImageIO",
    ".mhd": "MetaImageIO",
}
# Slicer stores the frames of these as the components of each voxel.
FRAME_KEYS = ("MultiVolume.NumberOfFrames", "axis 0 index type", "axis 3 index type")
DATA_FILE = re.compile(rb"^(data ?file *:|ElementDataFile *=)(?P<name>[^\0\n]*)", re.MULTILINE)
MAX_COMPONENTS = 64
BEST_COMPRESSION = 1032  # deflate's limit


@dataclass(frozen=True)
class ImageFile:
    """An image of which only the header has been read."""

    path: Path
    grid: Grid
    components: int
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    files: tuple[Path, ...]  # all that hold a part of it
    keys: frozenset[str] = frozenset()  # of the header's own fields

    @property
    def size(self) -> int:
        """The bytes that the voxels take."""
        return math.prod(self.grid.shape) * self.components * self.dtype.itemsize

    @property
    def is_segmentation(self) -> bool:
        """Whether Slicer wrote it as a .seg.nrrd, whatever its name is now."""
        return _names_segments(self.keys)

    def __post_init__(self) -> None:
        matrix = self.grid.ijk_to_ras
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
            raise InputError(f"{self.path} has no usable spacing and orientation. Export it again.")
        if self.dtype.kind == "c":
            raise InputError(f"{self.path} holds complex numbers. Save their magnitude instead.")
        # A segmentation's components are its layers.
        _check_size(self.path, self.grid.shape, 1 if self.is_segmentation else self.components)

    def read(self) -> np.ndarray:
        """Return the voxels as (k, j, i), with a last axis if there are several components."""
        require_memory(2 * self.size, f"Reading {self.path}")  # ITK's copy, and ours
        components = (self.components,) if self.components > 1 else ()
        return self.load().reshape(self.grid.shape + components)


def cut_off(path: Path) -> InputError:
    """Return the error for a file with a good header and too few voxels."""
    return InputError(
        f"{path} is cut off or damaged: it holds less than its header claims. Copy it again."
    )


def voxel_type(header: sitk.ImageFileReader) -> np.dtype:
    """Return the type of one component."""
    return sitk.GetArrayFromImage(sitk.Image([1, 1], header.GetPixelID())).dtype


def open_file(path: Path) -> ImageFile:
    """Read and check the header of an image that is one file, or a header and its data."""
    with _reader(path) as header:
        try:
            header.ReadImageInformation()
        except RuntimeError as error:
            raise InputError(
                f"{path} is not an image that can be read, or its header or data file is cut off "
                f"or missing. Give {FORMATS}."
            ) from error
    keys = frozenset(header.GetMetaDataKeys())
    frames = math.prod(header.GetSize()[3:])
    components = frames * header.GetNumberOfComponents()
    if keys.intersection(FRAME_KEYS):
        frames = components
    if frames > 1 and not _names_segments(keys):
        raise InputError(
            f"{path} is a time series of {frames} frames. Save the one frame to segment as a "
            "3-D image, and give others with --channel."
        )
    grid = Grid.of_itk(header)
    files = (path, *_data_files(path))
    image = ImageFile(path, grid, components, voxel_type(header), lambda: _load(path), files, keys)
    stored = sum(file.stat().st_size for file in files)
    # ITK may report a wider type than NIfTI stores, so count one byte a value.
    if extension(path) in READERS and stored * BEST_COMPRESSION < image.size / image.dtype.itemsize:
        raise cut_off(path)
    return image


def _check_size(path: Path, shape: tuple[int, ...], components: int) -> None:
    """Refuse a header that claims more than any method can take."""
    if math.prod(shape) > MAX_VOXELS:
        size = " x ".join(map(str, shape[::-1]))
        raise InputError(
            f"{path} claims {size} voxels, and the limit is {MAX_VOXELS:,}. "
            "Crop it, or check that its header is not damaged."
        )
    if components > MAX_COMPONENTS:
        raise InputError(
            f"{path} has {components} values a voxel, and the limit is {MAX_COMPONENTS}. "
            "Keep only the channels that matter."
        )


def _names_segments(keys: frozenset[str]) -> bool:
    return any(key.startswith(("Segment0_", "Segmentation_")) for key in keys)


def _data_files(path: Path) -> list[Path]:
    """Return the files to which a NRRD or MetaImage header leaves its voxels."""
    if extension(path) in (".hdr", ".img"):  # NIfTI as a pair
        return [file for kind in (".hdr", ".img") if (file := path.with_suffix(kind)).is_file()]
    with path.open("rb") as stream:
        found = DATA_FILE.search(stream.read(1 << 20))
    if found is None:
        return []
    name, below = os.fsdecode(found["name"].strip()), found.string[found.end() :]
    if name.startswith("LIST"):
        names = [os.fsdecode(line.strip()) for line in below.splitlines()]
        return [file for one in names if (file := path.parent / one).is_file()]
    if numbered := re.match(r"(.*)%\d*d(\S*)( +-?\d+){2,}$", name):
        before, after = map(glob.escape, numbered.group(1, 2))
        return sorted(map(Path, glob.glob(os.path.join(path.parent, f"{before}*{after}"))))
    return [path.parent / name] if (path.parent / name).is_file() else []


def _load(path: Path) -> np.ndarray:
    with _reader(path) as reader:
        try:
            if reader.GetImageIO() == "NiftiImageIO":
                _check_nifti_length(path, reader)
            return sitk.GetArrayFromImage(reader.Execute())
        except RuntimeError as error:
            if "allocate memory" in str(error) or "bad_alloc" in str(error):
                raise MemoryError from error
            raise cut_off(path) from error


def _check_nifti_length(path: Path, reader: sitk.ImageFileReader) -> None:
    """ITK fills in what a NIfTI file lacks without a word."""
    reader.ReadImageInformation()
    axes = range(1, int(reader.GetMetaData("dim[0]")) + 1)
    values = math.prod(int(reader.GetMetaData(f"dim[{axis}]")) for axis in axes)
    start, bits = (int(float(reader.GetMetaData(key))) for key in ("vox_offset", "bitpix"))
    length = path.stat().st_size
    if _is_gzip(path):
        try:
            with gzip.open(path) as file:
                length = sum(map(len, iter(lambda: file.read(1 << 22), b"")))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise cut_off(path) from error
    if length < start + values * bits // 8:
        raise cut_off(path)


@contextlib.contextmanager
def _reader(path: Path) -> Iterator[sitk.ImageFileReader]:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(READERS.get(extension(path), ""))
    if reader.GetImageIO() != "NiftiImageIO":
        reader.SetFileName(str(path))
        yield reader
        return
    # The NIfTI library refuses mixed case, believes the name about compression, and takes the
    # voxels of scan.nii.gz from scan.nii if both exist. So it gets a plain name, on its own.
    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder, "image.nii.gz" if _is_gzip(path) else "image.nii")
        try:
            alias.symlink_to(path.resolve())
        except OSError:  # Windows lets few users make links
            shutil.copyfile(path, alias)
        reader.SetFileName(str(alias))
        yield reader


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"
