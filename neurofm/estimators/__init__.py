"""Models that are fitted to trials: classical, neural and c-VEP, behind one interface."""
