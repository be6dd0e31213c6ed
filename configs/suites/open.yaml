# Six tasks on public data: imagery with and without its first second, arithmetic, P300, SSVEP and ADHD.
#   neurofm benchmark --suite open --models ts-lr-cv,simpleconv --data shards --out runs/open
tasks:
  - data: eegmmidb
    task: {base: left-right, name: imagery, window: [0, 4], band: [8, 30]}
    protocol: held-out
    test_subjects: &imagery [S068, S069, S070, S071, S072, S073, S074, S075, S076, S077, S078, S079,
      S080, S081, S082, S083, S084, S085, S086, S087, S089, S090, S091, S093,
      S094, S095, S096, S097, S098, S099]
  - data: eegmmidb
    task: {base: left-right, name: late-imagery, window: [1, 4], band: [8, 30]}
    protocol: held-out
    test_subjects: *imagery
  - data: eegmat
    task: arithmetic
    protocol: held-out
    test_subjects: [28, 29, 30, 31, 32, 33, 34, 35]
  - data: muse-p300
    task: {name: p300, paradigm: p300, classes: {non_target: 1, target: 2}, window: [0, 0.8]}
    protocol: cross-subject
  - data: muse-ssvep
    task: {name: ssvep, paradigm: ssvep, classes: {30: 1, 20: 2}, window: [0.5, 3]}
    protocol: cross-subject
  - data: adhd
    task: {name: adhd, paradigm: recording, classes: {control: control, adhd: adhd}, window: [0, 10]}
    protocol: cross-subject:5
    target_data: none  # a child has one label, so adapting to their recording would remove it
