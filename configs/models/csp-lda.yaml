# Common spatial patterns, and linear discriminant analysis.
pipeline:
  covariance:
  csp: {n_filters: 6}
  lda:
paradigms: [motor-imagery, recording]
