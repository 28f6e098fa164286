"""Benchmarks on real processes. Compare figures only within one run."""
