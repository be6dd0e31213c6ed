# DeepConvNet (Schirrmeister et al. 2017), through braindecode.
base: eegnet
network: {name: Deep4Net}
recipe: {sfreq: 250}
