"""Neuronal avalanches that tell two classes apart, as in Corsi et al. 2024."""
