# Each code is a class, over a whole trial.
paradigm: cvep
