"""What every room stands on: pytree arithmetic, input checks, declared parameters, linear algebra."""
