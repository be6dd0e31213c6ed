# Covariances with each class's mean response (Barachant and Congedo 2014), and MDM.
pipeline:
  templates:
  covariance:
  mdm:
