# Tangent space, and logistic regression with its C chosen on inner folds.
pipeline:
  covariance:
  tangent:
  logistic: {C: [0.001, 0.01, 0.1, 1, 10]}
