"""Recordings, their sources, the store, and the windows and trials drawn from it."""
