# EEG Conformer (Song et al. 2023), through braindecode.
base: eegnet
network: {name: EEGConformer}
recipe: {sfreq: 250}
finetuning: {lr: 2e-4}
