# BFM from three kinds of starting weights. First pretrain bfm-small on shards/nmt into runs/from-random;
# with --init google-t5/t5-small into runs/from-language; and with --init amazon/chronos-t5-small
# into runs/from-chronos.
#   neurofm forecast --config bfm-starts --data shards/nmt --out runs/bfm-starts
models: [runs/from-random, runs/from-language, runs/from-chronos, ar]
seeds: 3
keep_faults: true  # as published: no channel is left out for its quality
