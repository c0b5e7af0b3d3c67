import signal

import pytest

from cli import study
from gpuseg.cli.main import main


@pytest.fixture
def gpuseg_command(capfd, tmp_path, monkeypatch):
    """Run the command line in this process, in a folder that holds the study."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPUSEG_DEBUG", raising=False)
    for name, voxels in (("image", study.IMAGE), ("seeds", study.SEEDS), ("rough", study.ROUGH)):
        study.write(tmp_path / f"{name}.nrrd", voxels)
    study.write_segments(tmp_path / "seeds.seg.nrrd", study.SEEDS)

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return study.Ran(status, *capfd.readouterr())

    return run


@pytest.fixture
def interruptible():
    """A run that was started in the background ignores Ctrl-C, and so would its children."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


@pytest.fixture
def segment(gpuseg_command):
    """Run a method, which must succeed, and return the label map that it wrote."""

    def run(*options, method="scape", image="image.nrrd", seeds="seeds.nrrd", background=9):
        chosen = ["--background", background] if background else []
        ran = gpuseg_command(method, image, seeds, "-o", "out.nrrd", *chosen, *options)
        assert ran.status == 0, ran.err
        return study.read("out.nrrd")

    return run
