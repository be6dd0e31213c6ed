# ATCNet (Altaheri et al. 2023), through braindecode.
base: eegnet
network: {name: ATCNet}
recipe: {sfreq: 250}
