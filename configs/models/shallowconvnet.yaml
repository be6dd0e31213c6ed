# ShallowConvNet (Schirrmeister et al. 2017), through braindecode.
base: eegnet
network: {name: ShallowFBCSPNet}
recipe: {sfreq: 250}
