# As acm-ts-svm, with the order and lag from MDOP.
pipeline:
  mdop:
  tangent:
  svm: {C: [0.5, 1, 1.5], kernel: [rbf, linear]}
paradigms: [motor-imagery, recording]
