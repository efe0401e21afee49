"""Dense quadratic programs on plain arrays: their form, their solver, and its derivatives."""
