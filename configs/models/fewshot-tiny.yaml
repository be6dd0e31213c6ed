# FewShot, which gives a person's decoder from a few trials in one pass, at its smallest.
network: {type: fewshot, width: 16, depth: 2}
recipe: {band: [0.5, 45], notch: true, filter: iir, sfreq: 128}
alignment: {noise: true}
pretraining:
  objective: planted
  steps: 1000
  batch_size: 8
  lr: 4e-3
  weight_decay: 0.01
  warmup: 0.05
  clip: 0.5
  val_every: 500
  val_windows: 32
finetuning: {strategy: one-pass}
