"""Turns the workflows into commands, and errors into messages."""
