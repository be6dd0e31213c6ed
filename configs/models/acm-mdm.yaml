# Augmented covariances (Carrara and Papadopoulo 2024), and MDM.
pipeline:
  covariance:
    order: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    lag: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    limit: true
  mdm:
paradigms: [motor-imagery, recording]
