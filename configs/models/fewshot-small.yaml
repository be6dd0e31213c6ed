# FewShot at the size of fewshot-v1, which trains in under an hour on one core.
base: fewshot-tiny
network: {width: 32, depth: 3}
pretraining: {steps: 5000, val_every: 1000}
