"""Speed, scaling and threading benchmarks. Run them from the root of the checkout."""
