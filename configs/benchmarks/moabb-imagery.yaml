# The MOABB benchmark on motor imagery (Chevallier et al. 2024). Its other tables have
# --task right-feet, three-class or four-class.
#   neurofm benchmark --config moabb-imagery --data shards/* --out runs/moabb-imagery
models: [csp-lda, csp-shlda, csp-svm, trcsp-lda, fbcsp-svm, logvar-lda, logvar-svm,
  mdm, fgmdm, ts-el, ts-lr, ts-svm, shallowconvnet, deepconvnet, eegnet, eegtcnet, eegitnet, eegnex,
  {base: acm-ts-svm, pipeline: {covariance: {estimator: sample}}}]  # MOABB's is not shrunk
task: left-right
protocol: within-session-shuffled
keep_faults: true  # as published: no channel or trial is left out for its quality
