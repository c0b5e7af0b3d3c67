"""Ask for, and install, the packages that Slicer does not bring."""

import slicer
from slicer.i18n import tr as _

from gpuseg import InputError, installation
from gpuseg.installation import Computer, Package


def ensure_engine() -> None:
    """Make sure that some back end has its package, or raise InputError."""
    if installation.has_engine():
        return
    computer = Computer.this()
    needed = computer.cpu_package or computer.gpu_package
    if not _agrees(needed):
        raise InputError(_declined(needed))
    wanted = [needed]
    if needed != computer.gpu_package and _wants_gpu(computer.gpu_package):
        wanted.append(computer.gpu_package)
    _install(wanted)


def ensure(package: Package) -> None:
    """Make sure that an optional package is there, or raise InputError."""
    if installation.is_installed(package):
        return
    if not _agrees(package):
        raise InputError(_declined(package))
    _install([package])


def offer_gpu_package() -> None:
    """Offer what suits this computer's GPU. Declining is no error."""
    package = Computer.this().gpu_package
    if _wants_gpu(package):
        _install([package])


def _agrees(package: Package) -> bool:
    question = _(
        "This effect needs the Python package {package}. Download and install it now?\n\n"
        "Slicer's own packages stay as they are."
    )
    return _ask(question.format(package=package.title))


def _wants_gpu(package: Package) -> bool:
    question = _(
        "Install {package}, so that the effects can use this computer's graphics card?\n\n"
        "It needs only the card's driver. Without it, the effects run on the processor."
    )
    return _ask(question.format(package=package.title))


def _ask(question: str) -> bool:
    return bool(slicer.util.confirmOkCancelDisplay(question, windowTitle=_("Segment Editor GPU")))


def _declined(package: Package) -> str:
    message = _("{package} is needed, and was not installed. Start again to install it.")
    return message.format(package=package.title)


def _install(packages: list[Package]) -> None:
    with slicer.util.WaitCursor():
        failed = installation.install(packages, slicer.util.pip_install)
    if failed:
        message = _(
            "{packages} could not be installed. Check the internet connection and try again. "
            "The Python console has the details."
        )
        raise InputError(message.format(packages=", ".join(package.title for package in failed)))
