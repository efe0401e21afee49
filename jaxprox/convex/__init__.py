"""Dense convex sums of moderate size: Newton's method on any terms whose prox has a Jacobian."""
