"""What the benchmarks share: timing, problems and the peers' calls."""
