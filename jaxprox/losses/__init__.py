"""The smooth part `f`: data, value and gradient, and the linear operators behind them."""
