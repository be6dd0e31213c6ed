# BFM at three sizes. First, for each SIZE of tiny, base and large:
#   neurofm pretrain --config bfm-SIZE --init amazon/chronos-t5-SIZE --steps 2000 \
#       --pretraining.batch_size 2048 --data shards/nmt --out runs/bfm-SIZE
#   neurofm forecast --config bfm-sizes --data shards/nmt --out runs/bfm-sizes
models: [runs/bfm-tiny, runs/bfm-base, runs/bfm-large, ar]
seeds: 3
keep_faults: true  # as published: no channel is left out for its quality
