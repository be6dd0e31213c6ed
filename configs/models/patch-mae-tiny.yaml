# The masked autoencoder, small enough to train on two cores.
base: patch-mae-base
network: {patch_samples: 100, width: 64, n_layers: 2, n_heads: 4, decoder_layers: 1, window_seconds: 4}
recipe: {band: [0.5, 40], sfreq: 100}
pretraining:
  steps: 1000
  batch_size: 32
  lr: 2e-3
  warmup: 0.1
  val_every: 250
  options: {metres: 0.03}
  transforms: [{type: sub-cap, share: 1, fewest: 16, most: 32}, {type: position-jitter, metres: 0.0025}]
finetuning: {steps: 1000, lr: 1e-3}
