"""The command line: the effects' own sessions, run on files."""
