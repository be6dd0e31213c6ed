"""The quality of a raw signal: what is measured, and what counts as a fault.

docs/quality.md gives the rules in words.
"""
