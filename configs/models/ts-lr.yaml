# OAS covariances, tangent space and logistic regression, in the task's band, as in MOABB.
pipeline:
  type: ts-lr
  C: 1
recipe:
  filter: iir
