"""Run the tests. Arguments go to pytest, such as --data FOLDER, --require-all or -k NAME."""

from __future__ import annotations

import os
import sys

import environment

DEFAULTS = ["--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]


def pytest_arguments(given: list[str]) -> list[str]:
    """Make paths absolute, since pytest runs in the checkout, and join our options to their values.

    Pytest looks for conftest.py before it knows our options, and would take a value for the place
    to look.
    """
    arguments: list[str] = []
    for argument in given:
        if arguments[-1:] in (["--data"], ["--backends"]):
            argument = f"{arguments.pop()}={argument}"
        if argument.startswith("--data="):
            argument = "--data=" + os.path.abspath(os.path.expanduser(argument.partition("=")[2]))
        elif arguments[-1:] not in (["-k"], ["-m"]) and os.path.exists(argument.partition("::")[0]):
            argument = os.path.abspath(argument)
        arguments.append(argument)
    return DEFAULTS + arguments


if __name__ == "__main__":
    command = ["-m", "pytest", *pytest_arguments(sys.argv[1:])]
    sys.exit(environment.run("test", command, cwd=environment.ROOT))
