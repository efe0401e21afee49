"""Which λ: folds and cross-validation."""
