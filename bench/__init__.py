"""The benchmark: ``python -m bench --help``. docs/benchmark.md gives its method and results."""
