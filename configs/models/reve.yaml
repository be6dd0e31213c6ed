# REVE (El Ouahidi et al. 2025) with its published weights, through braindecode.
# Those are gated: accept their terms on the Hub, and log in. It fetches its table of positions too.
base: cbramod
network: {name: REVE, weights: "hf:brain-bzh/reve-base", patch_overlap: 20, clip: 15, frame: mri}
recipe: {notch: false, band: [0.5, 99.5], scale: 1}
alignment: {zscore: true}
finetuning: {strategy: probe-tune, lr: 3e-4, warmup: 0.1, mixup: true}
