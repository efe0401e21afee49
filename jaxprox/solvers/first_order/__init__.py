"""Methods that take proximal gradient steps."""
