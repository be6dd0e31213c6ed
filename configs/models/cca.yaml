# Canonical correlation with sines and cosines (Lin et al. 2006).
pipeline:
  cca: {n_harmonics: 3}
