# As acm-mdm, with the order and lag from MDOP.
pipeline:
  mdop:
  mdm:
paradigms: [motor-imagery, recording]
