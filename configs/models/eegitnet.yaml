# EEG-ITNet (Salami et al. 2022), through braindecode.
base: eegnet
network: {name: EEGITNet}
recipe: {sfreq: 128}
