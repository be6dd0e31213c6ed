# Target against non-target flashes.
paradigm: p300
classes:
  non_target: [NonTarget, non_target]
  target: [Target, target]
