# TIDNet (Kostas and Rudzicz 2020), through braindecode.
base: eegnet
network: {name: TIDNet}
recipe: {sfreq: 250}
finetuning: {mixup: true}
