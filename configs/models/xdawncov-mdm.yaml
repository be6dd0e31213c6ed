# Covariances with XDAWN's mean responses, and MDM.
pipeline:
  xdawn: {n_filters: 4, templates: true}
  covariance:
  mdm:
