# Each frame's bit, as MOABB's c-VEP paradigm cuts it.
paradigm: cvep
classes:
  0: [0, 0.0]
  1: [1, 1.0]
