# Each person from 5 to 40 trials: P300, other evoked responses, imagery and SSVEP, from seven labs.
# These are the test people. Choose nothing on them.
#   neurofm benchmark --suite few-trials --models fewshot-v1 --scratch --data shards --out runs/few
tasks:
  - &evoked
    data: gtec-p300
    task: &p300 {name: p300, paradigm: p300, classes: {non_target: nontarget, target: target}}
    rivals: [toeplitz-lda, xdawncov-ts-lr]
    protocol: stretches
    trials_per_class: [5, 10, 20, 40]
  - <<: *evoked
    data: muse-p300
    task: {<<: *p300, classes: {non_target: 1, target: 2}}
  - <<: *evoked
    data: guess-the-number
    subjects: [2, 4, 6, 8, 10, 12, 14, 16, 18, 20]
  - <<: *evoked
    data: muse-n170
    task: {name: faces, paradigm: p300, classes: {house: 1, face: 2}}
  - <<: *evoked
    data: uci-alcohol
    task: {name: match, paradigm: p300, classes: {match: match, nomatch: nomatch}, window: [0, 0.8]}
    subjects: [co2a0000364, co2a0000368, co2a0000370, co2a0000372, co2a0000378, co2c0000338,
      co2c0000340, co2c0000342, co2c0000344, co2c0000346]
  - &imagery
    <<: *evoked
    data: eegmmidb
    task: {base: left-right, name: late-imagery, window: [1, 4]}
    rivals: [fb-ts-lr, ts-lr]
    subjects: [S068, S069, S070, S071, S072, S073, S074, S075, S076, S077, S078, S079, S080, S081,
      S082, S083, S084, S085, S086, S087, S089, S090, S091, S093, S094, S095, S096, S097, S098, S099]
  - <<: *imagery
    data: bci4als-mi
    task: {name: late-imagery, paradigm: motor-imagery, classes: {left_hand: 2, right_hand: 1},
      window: [1, 3]}
    subjects: null
  - &flicker
    <<: *evoked
    data: mtc-ssvep
    task: {name: ssvep, paradigm: ssvep, classes: {7: 7, 8: 8, 10: 10, 13: 13}, window: [1, 6.9]}
    rivals: [fbcca, trca, ssvep-ts-lr]
    subjects: [S2, S8, S10, S12, S16, S18, S22, S24, S26, S34]
  - <<: *flicker
    data: muse-ssvep
    task: {name: ssvep, paradigm: ssvep, classes: {30: 1, 20: 2}, window: [0.5, 3]}
    subjects: null
