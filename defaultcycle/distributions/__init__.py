"""Probability laws of default rates and counts, and the quadrature behind them."""
