# Five stages of sleep, in epochs of 30 s, in HMC.
paradigm: intervals
classes:
  W: [Sleep stage W]
  N1: [Sleep stage N1]
  N2: [Sleep stage N2]
  N3: [Sleep stage N3]
  R: [Sleep stage R]
window: [0, 30]
