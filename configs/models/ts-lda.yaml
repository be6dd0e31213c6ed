# Tangent space, and linear discriminant analysis.
pipeline:
  covariance:
  tangent:
  lda:
