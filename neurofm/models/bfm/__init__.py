"""BFM (Darvishi Bayazi et al. 2024): Chronos-T5 on brain signals, a channel at a time."""
