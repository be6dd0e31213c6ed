# Covariances with XDAWN's mean responses, tangent space, and logistic regression.
pipeline:
  xdawn: {n_filters: 4, templates: true}
  covariance:
  tangent:
  logistic: {C: 1}
alignment: {noise: true}
