# A small convolutional network on the window after each c-VEP frame.
network: {type: cvep-cnn}
recipe: {filter: iir}
bands: task
paradigms: [cvep]
alignment: {method: euclidean, zscore: true}
finetuning: {steps: 2000, batch_size: 64, lr: 1e-3, weight_decay: 0, warmup: 0, decay: null, clip: null}
