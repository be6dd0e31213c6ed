# As ssvep-mdm, with tangent space and logistic regression.
pipeline:
  covariance:
  tangent:
  logistic: {C: 1}
bands: frequencies
