# AttentionBaseNet (Wimpff et al. 2024), through braindecode.
base: eegnet
network: {name: AttentionBaseNet}
recipe: {sfreq: 250}
finetuning: {warmup: 0.02, decay: linear}
