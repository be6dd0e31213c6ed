# EEG-Inception (Santamaría-Vázquez et al. 2020), through braindecode.
base: eegnet
network: {name: EEGInceptionERP}
recipe: {sfreq: 128}
