"""What a model sees: deciding its input, running its recipe, and aligning a session."""
