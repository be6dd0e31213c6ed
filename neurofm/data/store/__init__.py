"""The store: WebDataset tars of recordings, and an index of where each array lies."""
