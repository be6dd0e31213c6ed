# EEGNeX (Chen et al. 2024), through braindecode.
base: eegnet
network: {name: EEGNeX}
recipe: {sfreq: 128}
