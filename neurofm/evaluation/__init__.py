"""Protocols, and the runner that scores every model on the same folds."""
