# Tangent space, and ridge regression, for a task whose label is a number.
pipeline:
  covariance:
  tangent:
  ridge: {alpha: [0.1, 1, 10, 100, 1000, 10000]}
