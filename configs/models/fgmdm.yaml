# MDM after geodesic filtering (Barachant et al. 2010).
pipeline:
  covariance:
  tangent:
  fgmdm:
