"""Which coordinates: the ℓ0 search, swaps and optimality reports."""
