# Shrinkage LDA on the samples after each c-VEP frame.
pipeline:
  flatten:
  lda: {shrinkage: true}
paradigms: [cvep]
