"""Putting a saved model to work: predicting, embedding, exporting and running live."""
