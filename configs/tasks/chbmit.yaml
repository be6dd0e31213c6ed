# Seizure against background, in CHB-MIT.
base: tusz
