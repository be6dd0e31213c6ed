# A tangent space for each of four bands, joined, and logistic regression.
pipeline:
  covariance: {per_band: true}
  tangent:
  logistic: {C: 1}
recipe:
  bank: [[7, 10.5], [10.5, 14], [14, 20], [20, 31]]
alignment: {noise: true}
paradigms: [motor-imagery, recording]
