"""Benchmarks and developer scripts. Run them from the checkout as `python -m tools.NAME`."""
