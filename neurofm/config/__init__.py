"""Typed settings, presets, import paths, and the file that reruns a command."""
