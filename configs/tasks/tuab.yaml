# Normal against abnormal, with one label for each recording.
paradigm: recording
classes:
  normal: [normal]
  abnormal: [abnormal]
window: [0, 10]
