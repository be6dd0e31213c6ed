"""Neuro-GPT (Cui et al. 2024): a chunk encoder and a GPT that predicts the next token."""
