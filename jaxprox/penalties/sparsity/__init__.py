"""Penalties that make coordinates, or groups of them, zero."""
