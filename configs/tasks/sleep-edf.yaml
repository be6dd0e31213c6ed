# Five stages of sleep in Sleep-EDF, with its stages 3 and 4 joined.
paradigm: intervals
classes:
  W: [Sleep stage W]
  N1: [Sleep stage 1]
  N2: [Sleep stage 2]
  N3: [Sleep stage 3, Sleep stage 4]
  R: [Sleep stage R]
window: [0, 30]
