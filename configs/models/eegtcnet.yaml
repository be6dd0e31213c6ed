# EEG-TCNet (Ingolfsson et al. 2020), through braindecode.
base: eegnet
network: {name: EEGTCNet}
recipe: {sfreq: 250}
