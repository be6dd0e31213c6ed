# Target against non-target flashes.
paradigm: p300
classes:
  non_target: [NonTarget, non_target, nontarget, Nontarget, non-target, Non-target, Non-Target]
  target: [Target, target]
