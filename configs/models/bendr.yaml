# BENDR (Kostas et al. 2021), from random weights, through braindecode.
base: eegnet
network: {name: BENDR, options: {chs_info: null}}  # so that it takes any montage
recipe: {sfreq: 256}
finetuning: {epochs: 50, patience: 15, lr: 5e-5, weight_decay: 0.01, warmup: 0.1, decay: linear}
