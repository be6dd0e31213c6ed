# XDAWN (Rivet et al. 2009), and LDA on its samples.
pipeline:
  xdawn: {n_filters: 4}
  flatten:
  lda:
