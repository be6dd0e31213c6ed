# The tasks that EEG foundation models are judged on, with their papers' splits.
#   neurofm benchmark --suite standard --models runs/pre,ts-lr-cv --data shards --out runs/standard
tasks:
  - {data: tuab, task: tuab, protocol: predefined}
  - {data: tuev, task: tuev, protocol: predefined}
  - {data: tusz, task: tusz, protocol: predefined}
  - {data: chbmit, task: chbmit, protocol: predefined}
  - {data: isruc, task: isruc, protocol: predefined}
  - {data: hmc, task: hmc, protocol: predefined}
  - {data: sleep-edf, task: sleep-edf, protocol: "cross-subject:10"}
  - data: eegmmidb
    task: {base: four-class-hands, name: four-class-hands, window: [0, 4]}
    protocol: held-out
    val_subjects: [S071, S072, S073, S074, S075, S076, S077, S078, S079, S080, S081, S082, S083,
      S084, S085, S086, S087, S088, S089]
    test_subjects: [S090, S091, S092, S093, S094, S095, S096, S097, S098, S099, S100, S101,
      S102, S103, S104, S105, S106, S107, S108, S109]
  - data: bnci2014-001
    task: four-class
    protocol: held-out
    val_subjects: [6, 7]
    test_subjects: [8, 9]
  - data: eegmat
    task: arithmetic
    protocol: held-out
    val_subjects: [28, 29, 30, 31]
    test_subjects: [32, 33, 34, 35]
