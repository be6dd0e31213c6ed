# EEGNet (Lawhern et al. 2018), trained as in the MOABB benchmark. Other presets extend this one.
network: {type: braindecode, name: EEGNet}
recipe: {filter: iir, sfreq: 128}
bands: task
alignment: {zscore: true}
finetuning:
  epochs: 300
  steps: 100000
  patience: 75
  batch_size: 64
  lr: 1e-3
  weight_decay: 0
  warmup: 0
  decay: null
  clip: null
