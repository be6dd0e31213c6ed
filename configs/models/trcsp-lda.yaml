# Tikhonov-regularised CSP (Lotte and Guan 2011), and LDA.
pipeline:
  covariance:
  csp: {n_filters: 6, tikhonov: 1}
  lda:
paradigms: [motor-imagery, recording]
