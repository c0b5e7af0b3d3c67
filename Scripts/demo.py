"""Segment a real MRI, and write the result to demo-output. Arguments go to `gpuseg demo`."""

import sys

import environment

if __name__ == "__main__":
    sys.exit(environment.run("demo", ["-m", "gpuseg", "demo", *sys.argv[1:]]))
