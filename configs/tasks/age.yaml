# A recording's age in years, as a regression.
paradigm: recording
target: age
regression: true
window: [0, 10]
