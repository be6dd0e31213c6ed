# Covariance and two coherences, stacked (Corsi et al. 2022).
pipeline:
  connectivity:
  stack:
paradigms: [motor-imagery, recording]
