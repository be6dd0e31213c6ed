"""Pretraining objectives: modules that hold a backbone, and map a batch to a loss."""
