"""The simulated devices that the benchmarks share."""
