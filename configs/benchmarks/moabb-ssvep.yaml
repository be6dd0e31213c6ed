# The MOABB benchmark on SSVEP (Chevallier et al. 2024).
#   neurofm benchmark --config moabb-ssvep --data shards/* --out runs/moabb-ssvep
models: [cca, msetcca, trca, ssvep-mdm, ssvep-ts-lr, ssvep-ts-svm]
task: ssvep
protocol: within-session-shuffled
keep_faults: true  # as published: no channel or trial is left out for its quality
