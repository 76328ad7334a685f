"""Keys, tokens and processes that the interop tests and the benchmarks share."""
