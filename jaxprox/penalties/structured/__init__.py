"""Penalties on differences, on spectra, on residuals and on distributions."""
