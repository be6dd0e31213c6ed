"""Classical pipelines, as scikit-learn estimators."""
