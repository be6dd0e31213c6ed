# The masked autoencoder, small enough to train on two cores.
# docs/training.md says why its patches are short, and why it fine-tunes on aligned seconds.
base: patch-mae-base
network: {patch_samples: 25, width: 64, n_layers: 2, n_heads: 4, decoder_layers: 1, window_seconds: 1}
recipe: {band: [0.5, 40], sfreq: 100}
alignment: {method: euclidean}
pretraining:
  aligned: false
  steps: 3000
  batch_size: 16
  lr: 4e-3
  betas: [0.9, 0.95]
  warmup: 0.1
  val_every: 500
  options: {metres: 0.03}
  transforms: [{type: sub-cap, share: 1, fewest: 16, most: 64}, {type: position-jitter, metres: 0.0025}]
finetuning:
  epochs: 60
  steps: 3000
  lr: 2e-3
  betas: [0.9, 0.95]
  transforms:
    - {type: crop, share: 1, seconds: 1, longest: 1}
    - {type: sub-cap, share: 0.8, fewest: 16, most: 32}
