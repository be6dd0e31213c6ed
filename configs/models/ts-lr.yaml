# Tangent space, and logistic regression.
pipeline:
  covariance:
  tangent:
  logistic: {C: 1}
