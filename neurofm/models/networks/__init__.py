"""The networks, a file each: its settings, which register it, and its layers."""
