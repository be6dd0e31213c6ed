# As erpcov-mdm, with four components of each mean response.
pipeline:
  templates: {svd: 4}
  covariance:
  mdm:
