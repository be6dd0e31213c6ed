# Each channel's log variance, and a linear SVM.
pipeline:
  logvar:
  svm: {C: [0.01, 0.05, 0.1, 0.5, 1, 5, 10, 50, 100], kernel: linear}
paradigms: [motor-imagery, recording]
