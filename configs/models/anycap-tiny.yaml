# AnyCap, which takes any cap, at a size that trains in a minute on one core.
network: {type: anycap, n_filters: 24, width: 48, n_blocks: 1}
recipe: {band: [0.5, 40], filter: iir, sfreq: 100}
bands: within
alignment: {method: euclidean}
pretraining:
  objective: masked-power
  steps: 1000
  batch_size: 48
  lr: 3e-3
  weight_decay: 0.05
  warmup: 0.1
  decay: cosine
  val_every: 250
  transforms: [sub-cap, position-jitter]
finetuning:
  epochs: 100
  steps: 800
  batch_size: 48
  lr: 3e-3
  weight_decay: 0.05
  warmup: 0.1
  decay: cosine
  known_task_lr_factor: 0.02
  transforms: [sub-cap, position-jitter]
