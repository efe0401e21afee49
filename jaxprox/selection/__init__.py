"""Choosing among supports and among values of λ."""
