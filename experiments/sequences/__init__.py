"""Benchmarks of the sequence layer and of ``periods=``."""
