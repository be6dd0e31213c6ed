# AnyCap for GPUs and hundreds of hours. Its settings are untuned.
base: anycap-tiny
network:
  n_filters: 128
  bands: [2, 4, 7, 10, 13, 18, 25, 35]
  n_waveforms: 8
  width: 512
  n_blocks: 6
  window_seconds: 16
pretraining: {steps: 100000, batch_size: 256, lr: 5e-4, warmup: 0.02, val_every: 1000}
finetuning: {lr: 5e-4, steps: 20000}
