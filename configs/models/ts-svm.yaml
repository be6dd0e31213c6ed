# Tangent space, and an SVM.
pipeline:
  covariance:
  tangent:
  svm: {C: [0.5, 1, 1.5], kernel: [rbf, linear]}
