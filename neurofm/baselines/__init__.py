"""Classical pipelines: chains of steps whose fitted state is named arrays."""
