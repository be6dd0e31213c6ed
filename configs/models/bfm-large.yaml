# BFM on Chronos-T5 large, with 710 million parameters. Use --trainer.accumulate if a batch does not fit.
base: bfm-tiny
network: {width: 1024, ff_width: 4096, layers: 24, decoder_layers: 24, heads: 16}
pretraining: {steps: 6000, batch_size: 2048, val_windows: 2048}
