"""Methods that model the curvature."""
