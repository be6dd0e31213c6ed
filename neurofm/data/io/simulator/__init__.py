"""Simulated EEG, written as real files with a manifest that marks it as simulated."""
