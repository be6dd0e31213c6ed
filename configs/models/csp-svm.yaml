# Common spatial patterns, and an SVM.
pipeline:
  covariance:
  csp: {n_filters: [2, 3, 4, 5, 6, 7, 8]}
  svm: {C: [0.5, 1, 1.5], kernel: [rbf, linear]}
paradigms: [motor-imagery, recording]
