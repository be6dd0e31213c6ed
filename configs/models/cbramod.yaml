# CBraMod (Wang et al. 2025) with its published weights, through braindecode.
# It does not know which electrode is which, so keep the channels in one order.
base: labram
network: {name: CBraMod, weights: "hf:braindecode/cbramod-pretrained"}
recipe: {band: [0.3, 75]}
finetuning: {lr: 1e-4, warmup: 0, layer_decay: 1}
