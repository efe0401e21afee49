"""What every room stands on: pytree arithmetic, input checks and declared parameters."""
