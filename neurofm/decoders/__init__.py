"""Models with their recipes: the classifier interface, saving and loading."""
