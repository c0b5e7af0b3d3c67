"""Benchmarks: every figure in Docs, measured beside its peer in the same run."""
