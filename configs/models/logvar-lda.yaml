# Each channel's log variance, and linear discriminant analysis.
pipeline:
  logvar:
  lda:
paradigms: [motor-imagery, recording]
