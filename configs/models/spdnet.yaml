# Three BiMap-ReEig layers, LogEig and a linear layer, on recentred covariances (Velut et al. 2024).
network: {type: spdnet, covariance: auto}
recipe: {filter: iir}
bands: paradigm
alignment: {covariances: true}
finetuning: {steps: 2000, batch_size: 64, lr: 1e-3, weight_decay: 0, warmup: 0, decay: null, clip: null}
