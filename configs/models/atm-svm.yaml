# Avalanche transition matrices (Corsi et al. 2024), and a linear SVM.
pipeline:
  avalanches:
    threshold: [1, 1.5, 2, 2.5, 3, 3.5, 4]
    duration: [2, 3, 4, 5, 6, 7, 8]
  svm: {C: [0.1, 1, 10], kernel: linear}
recipe:
  band: [3, 40]
