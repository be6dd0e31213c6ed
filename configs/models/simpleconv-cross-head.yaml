# EEG-SimpleConv at the paper's size for use across subjects, with the head that names the subject.
base: simpleconv
network: {width: 160, n_blocks: 4, kernel_samples: 5}
recipe: {sfreq: 70}
finetuning: {subject_weight: 0.2}
