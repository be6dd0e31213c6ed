# BFM's main table (Darvishi Bayazi et al. 2024): NMT's eval split, and zero-shot on MOABB. First:
#   neurofm pretrain --config bfm-large --init amazon/chronos-t5-large --data shards/nmt --out runs/bfm-large
#   neurofm forecast --config bfm-table --data shards/* --out runs/bfm-table
models: [runs/bfm-large, amazon/chronos-t5-large, naive, climatology, ar]
seeds: 3
keep_faults: true  # as published: no channel is left out for its quality
