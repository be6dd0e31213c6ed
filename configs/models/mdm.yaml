# Minimum distance to the Riemannian mean (Barachant et al. 2012).
pipeline:
  covariance:
  mdm:
