# Rest against mental arithmetic, with one label for each recording.
paradigm: recording
classes:
  rest: [rest]
  arithmetic: [arithmetic]
window: [0, 5]
