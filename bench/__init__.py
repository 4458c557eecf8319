"""The benchmark: ``python -m nubin_xp.bench --help``. docs/benchmark.md has method and results."""
