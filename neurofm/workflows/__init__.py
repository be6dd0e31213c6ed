"""The public functions, one per command.

Each imports the heavy layers in its body, so that `--help` stays instant.
"""
