# OAS covariances, common spatial patterns and LDA, in the task's band, as in MOABB.
pipeline:
  type: csp-lda
  n_filters: 6
recipe:
  filter: iir
