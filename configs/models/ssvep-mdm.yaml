# The covariance across a narrow band at each frequency (Kalunga et al. 2016), and MDM.
pipeline:
  covariance:
  mdm:
bands: frequencies
