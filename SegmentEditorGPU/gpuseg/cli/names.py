"""What a file's name says, and whether it is there."""

import os
from pathlib import Path

from ..errors import InputError

# Each is one file, so that it can appear whole or not at all.
OUTPUT_FORMATS = (".seg.nrrd", ".mrb", ".nrrd", ".nii.gz", ".nii", ".mha")


def extension(path: Path) -> str:
    """Return the lower-case extension, with both parts of .nii.gz and .seg.nrrd."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in (".nii.gz", ".seg.nrrd") else path.suffix.lower()


def stem(path: Path) -> str:
    """Return the name without its extension."""
    return path.name[: len(path.name) - len(extension(path))]


def check_spelling(path: Path) -> None:
    """Refuse a path in a legacy code page, on which ITK would end the process."""
    try:
        str(path.absolute()).encode()
    except UnicodeEncodeError:
        shown = os.fsencode(path.absolute()).decode(errors="replace")
        raise InputError(f"The path {shown} has letters that are not UTF-8. Rename it.") from None


def check_readable(path: Path) -> None:
    """Say so if `path` is missing or empty."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    check_spelling(path)
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or export it again.")
