# Covariances with XDAWN's mean responses, tangent space, and an SVM.
pipeline:
  xdawn: {n_filters: 4, templates: true}
  covariance:
  tangent:
  svm: {C: [0.5, 1, 1.5], kernel: [rbf, linear]}
