"""Solvers for sums and compositions that have no prox."""
