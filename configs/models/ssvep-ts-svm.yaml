# As ssvep-mdm, with tangent space and a linear SVM.
pipeline:
  covariance:
  tangent:
  svm: {kernel: linear}
bands: frequencies
