# BFM on Chronos-T5 base, with 200 million parameters. Use --trainer.accumulate if a batch does not fit.
base: bfm-tiny
network: {width: 768, ff_width: 3072, layers: 12, decoder_layers: 12, heads: 12}
pretraining: {steps: 2000, batch_size: 2048, val_windows: 2048}
