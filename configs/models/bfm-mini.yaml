# BFM on Chronos-T5 mini, with 20 million parameters. Use --trainer.accumulate if a batch does not fit.
base: bfm-tiny
network: {width: 384, ff_width: 1536, layers: 4, decoder_layers: 4, heads: 8}
pretraining: {steps: 2000, batch_size: 2048, val_windows: 2048}
