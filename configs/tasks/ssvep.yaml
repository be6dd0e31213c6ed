# Each event name is a class. MOABB names them by their frequency in Hz.
paradigm: ssvep
