# EEG-SimpleConv at the paper's size for use within a subject.
base: simpleconv
network: {width: 85, n_blocks: 1, kernel_samples: 15}
recipe: {sfreq: 95}
finetuning: {subject_weight: 0}
