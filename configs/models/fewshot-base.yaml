# FewShot for GPUs.
base: fewshot-tiny
network: {width: 192, depth: 8}
pretraining: {steps: 50000, batch_size: 128, lr: 1e-3, val_every: 2000, val_windows: 256}
