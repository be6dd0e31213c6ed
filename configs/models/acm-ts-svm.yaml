# Augmented covariances (Carrara and Papadopoulo 2024), tangent space, and an SVM.
pipeline:
  covariance:
    order: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    lag: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    limit: true
  tangent:
  svm: {C: [0.5, 1, 1.5], kernel: [rbf, linear]}
paradigms: [motor-imagery, recording]
