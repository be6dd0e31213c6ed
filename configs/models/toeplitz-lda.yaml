# Block-Toeplitz LDA (Sosulski and Tangermann 2022), which needs few flashes.
pipeline:
  toeplitz:
recipe: {band: [0.5, 16], sfreq: 20}
alignment: {noise: true}
