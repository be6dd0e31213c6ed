# Common spatial patterns, and LDA with shrinkage.
pipeline:
  covariance:
  csp: {n_filters: 6}
  lda: {shrinkage: true}
paradigms: [motor-imagery, recording]
