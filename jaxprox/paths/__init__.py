"""One problem at many λ: grids, warm starts and the exact Lasso path."""
