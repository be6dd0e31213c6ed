# How the ranking of models changes with the protocol (Aristimunha et al. 2024).
#   neurofm benchmark --config protocol-ranking --data shards/2a --out runs/protocol-ranking
models: [csp-lda, csp-svm, mdm, fgmdm, ts-lr, ts-svm, ts-el, acm-ts-svm, fucone, shallowconvnet,
  deepconvnet, eegnet, eegitnet, atcnet, attentionbasenet, eeginception, biot]
task: four-class
protocol: [within-session-shuffled, cross-session, cross-subject]
keep_faults: true  # as published: no channel or trial is left out for its quality
