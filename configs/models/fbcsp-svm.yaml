# Filter-bank CSP (Ang et al. 2008), selection by mutual information, and a linear SVM.
pipeline:
  covariance: {per_band: true}
  csp: {n_filters: 4}
  select: {method: mutual-information, n_features: 10}
  svm: {C: [0.01, 0.028, 0.077, 0.22, 0.6, 1.7, 4.6, 13, 36, 100], kernel: linear}
recipe:
  bank: [[8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32]]
paradigms: [motor-imagery, recording]
