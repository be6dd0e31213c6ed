# BIOT (Yang et al. 2023), from random weights, through braindecode.
base: eegnet
network: {name: BIOT, options: {chs_info: null}}  # so that it takes any montage
recipe: {sfreq: 200}
finetuning: {epochs: 100, patience: 25, weight_decay: 1e-5}
