# EEG-SimpleConv (El Ouahidi et al. 2024) with its whole routine, at a size for little data.
network: {type: simpleconv, width: 64, n_blocks: 2, kernel_samples: 8}
recipe: {band: [0.5, null], filter: iir, sfreq: 80, eog: false}
alignment: {method: euclidean, zscore: true, batch_norm: true}
finetuning:
  epochs: 50
  steps: 100000
  batch_size: 32
  lr: 1e-3
  weight_decay: 0
  warmup: 0
  decay: step
  clip: null
  mixup: true
  subject_weight: 0.2
  tune_epochs: 60
