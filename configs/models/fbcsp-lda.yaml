# Filter-bank CSP, selection by mRMR, and LDA.
pipeline:
  covariance: {per_band: true}
  csp: {n_filters: 4}
  select: {method: mrmr, n_features: 10}
  lda:
recipe:
  bank: [[8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32]]
paradigms: [motor-imagery, recording]
