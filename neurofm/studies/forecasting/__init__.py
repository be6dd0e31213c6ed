"""Forecasting brain signals, as in Darvishi Bayazi et al. 2024."""
