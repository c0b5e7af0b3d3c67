"""Options and fixtures for the whole suite."""

from pathlib import Path

import pytest

import gpuseg
from gpuseg.backends import choose_backend


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="folder with cases/ and files/")
    parser.addoption(
        "--require-all",
        action="store_true",
        help="fail, rather than skip, where a back end, a tool or the data is missing",
    )
    parser.addoption("--backends", default="cpu,opencl", help="back ends to test, with commas")


def pytest_generate_tests(metafunc):
    names = metafunc.config.getoption("--backends").split(",")
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", names, indirect=True)
    if "device_backend" in metafunc.fixturenames:
        metafunc.parametrize("device_backend", [n for n in names if n != "cpu"], indirect=True)


@pytest.fixture(scope="session")
def missing(pytestconfig):
    """Call with what this machine lacks: it skips the test, or fails it under --require-all."""
    return pytest.fail if pytestconfig.getoption("--require-all") else pytest.skip


def _working(name, missing):
    try:
        choose_backend(name)
    except gpuseg.BackendError as error:
        missing(str(error))
    return name


@pytest.fixture
def backend(request, missing):
    """The name of each back end under test."""
    return _working(request.param, missing)


@pytest.fixture
def device_backend(request, missing):
    """The name of each back end under test that runs the device kernels."""
    return _working(request.param, missing)


@pytest.fixture(scope="session")
def data(pytestconfig, missing):
    folder = pytestconfig.getoption("--data")
    if folder is None or not (folder / "cases" / "cases.json").is_file():
        missing("needs the data folder: pass --data")
    return folder.resolve()


@pytest.fixture(scope="session")
def cases(data):
    from benchmarks.cases import load_cases

    return load_cases(data)
