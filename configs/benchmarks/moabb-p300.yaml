# The MOABB benchmark on P300 (Chevallier et al. 2024).
#   neurofm benchmark --config moabb-p300 --data shards/* --out runs/moabb-p300
models: [xdawn-lda, xdawncov-mdm, xdawncov-ts-svm, erpcov-mdm, erpcov-svd-mdm]
task: p300
protocol: within-session-shuffled
keep_faults: true  # as published: no channel or trial is left out for its quality
