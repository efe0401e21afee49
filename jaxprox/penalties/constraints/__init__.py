"""Sets, whose value is 0 or infinity and whose prox is a projection."""
