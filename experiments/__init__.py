"""Benchmarks and the paper's results. Run each as ``python -m experiments.SUBJECT.NAME``."""
