# AnyCap at the size of anycap-v1, which trains on two cores.
base: anycap-tiny
network: {n_filters: 48, width: 96, n_blocks: 2, dropout: 0.2}
pretraining: {steps: 4000}
