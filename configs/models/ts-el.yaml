# Tangent space, and an elastic net.
pipeline:
  covariance:
  tangent:
  logistic: {l1_ratio: [0.2, 0.3, 0.45, 0.65, 0.75]}
