# Six tasks from six labs: imagery, arithmetic, P300, matching pictures, SSVEP and ADHD.
# Each brings its strongest classical rivals. It scores the test people, so choose nothing on it.
#   neurofm benchmark --suite open --models anycap-v1,ts-lr-cv --data shards --out runs/open
tasks:
  - data: eegmmidb
    # Without its first second, in which the eyes move towards the cue.
    task: {base: left-right, name: late-imagery, window: [1, 4], band: [8, 30]}
    protocol: held-out
    test_subjects: [S068, S069, S070, S071, S072, S073, S074, S075, S076, S077, S078, S079, S080,
      S081, S082, S083, S084, S085, S086, S087, S089, S090, S091, S093, S094, S095, S096, S097,
      S098, S099]
    rivals: [&recentred {base: ts-lr-cv, name: ts-lr-cv-recentred, alignment: {method: riemann}}]
  - data: eegmat
    task: arithmetic
    protocol: held-out
    test_subjects: [28, 29, 30, 31, 32, 33, 34, 35]
    rivals: [*recentred]
  - data: gtec-p300
    task: {name: p300, paradigm: p300, classes: {non_target: nontarget, target: target}, window: [0, 0.8]}
    protocol: first-trials  # a speller is calibrated for each person
    rivals: [toeplitz-lda, xdawncov-ts-lr]
  - data: uci-alcohol
    task: {name: match, paradigm: p300, classes: {match: match, nomatch: nomatch}, window: [0, 0.8]}
    protocol: held-out
    test_subjects: [co2a0000364, co2a0000368, co2a0000370, co2a0000372, co2a0000378, co2c0000338,
      co2c0000340, co2c0000342, co2c0000344, co2c0000346]
    rivals: [toeplitz-lda, xdawncov-ts-lr]
  - data: mtc-ssvep
    task: {name: ssvep, paradigm: ssvep, classes: {7: 7, 8: 8, 10: 10, 13: 13}, window: [1, 6.9]}
    protocol: held-out
    test_subjects: [S2, S8, S10, S12, S16, S18, S22, S24, S26, S34]
    rivals: [fbcca, ssvep-ts-lr]
  - data: adhd
    task: {name: adhd, paradigm: recording, classes: {control: control, adhd: adhd}, window: [0, 4]}
    protocol: cross-subject:2
    target_data: none  # a child has one label, so adapting to their recording would remove it
