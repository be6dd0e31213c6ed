"""Simulated tasks in real EEG, for the objective `planted`: a file for each kind of response."""
