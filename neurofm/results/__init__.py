"""The result table and its metrics."""
