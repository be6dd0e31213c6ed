"""Models by name: their settings, their metadata, and their weights on disk or on the Hub."""
