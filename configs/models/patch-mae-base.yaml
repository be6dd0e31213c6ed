# A masked autoencoder over channel patches, at the size of Guetschel et al. 2026. It is for GPUs.
network: {type: patch-mae, patch_samples: 200, width: 512, n_layers: 4, n_heads: 8, decoder_layers: 2}
recipe: {band: [0.5, null], filter: iir, sfreq: 200}
pretraining:
  objective: masked-waveform
  steps: 100000
  batch_size: 256
  lr: 5e-4
  weight_decay: 0.05
  warmup: 0.02
  decay: cosine
  val_every: 1000
  transforms: [{type: sub-cap, share: 1, fewest: 32, most: 32}, {type: position-jitter, metres: 0.0025}]
finetuning:
  epochs: 20
  steps: 20000
  lr: 2e-4
  weight_decay: 0.05
  warmup: 0.1
  decay: cosine
  pooling: attention
