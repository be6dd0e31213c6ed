# The MOABB benchmark's 13 classical pipelines, on PhysioNet's imagined hands (Chevallier et al. 2024).
# One subject takes minutes for acm-ts-svm, and seconds for the rest.
#   neurofm benchmark --config moabb-physionet --data shards/eegmmidb --out runs/moabb-physionet
models: [csp-lda, csp-shlda, csp-svm, trcsp-lda, fbcsp-svm, logvar-lda, logvar-svm,
  mdm, fgmdm, ts-el, ts-lr, ts-svm,
  {base: acm-ts-svm, pipeline: {covariance: {estimator: sample}}}]  # MOABB's is not shrunk
task: left-right
protocol: within-session-shuffled
keep_faults: true  # as published: no channel or trial is left out for its quality
