"""The synthetic site behind the demo, the tests and the benchmarks."""
