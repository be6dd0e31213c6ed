# The patch forecaster at a size for a GPU and a large corpus. It has not been trained.
base: bfm-patch-tiny
network: {width: 384, n_layers: 8, n_heads: 6, patch_samples: 8}
pretraining: {steps: 100000, batch_size: 1024, lr: 5e-4, val_windows: 4096}
