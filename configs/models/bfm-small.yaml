# BFM on Chronos-T5 small, with 46 million parameters. Use --trainer.accumulate if a batch does not fit.
base: bfm-tiny
network: {width: 512, ff_width: 2048, layers: 6, decoder_layers: 6, heads: 8}
pretraining: {steps: 2000, batch_size: 2048, val_windows: 2048}
