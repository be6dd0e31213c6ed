# EEG-SimpleConv at the paper's size for use across subjects.
base: simpleconv
network: {width: 109, n_blocks: 4, kernel_samples: 8}
recipe: {sfreq: 70}
finetuning: {subject_weight: 0}
