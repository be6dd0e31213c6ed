# The people on whom fewshot's settings are chosen. None of them is in the suite few-trials.
# Pretraining has the unlabelled EEG of those of eegmmidb and muse-cueing, so pass --allow-seen.
tasks:
  - &evoked
    data: guess-the-number
    task: {name: p300, paradigm: p300, classes: {non_target: nontarget, target: target}}
    subjects: [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21]
    rivals: [toeplitz-lda, xdawncov-ts-lr]
    protocol: stretches
    trials_per_class: [5, 10]
  - <<: *evoked
    data: uci-alcohol
    task: {name: match, paradigm: p300, classes: {match: match, nomatch: nomatch}, window: [0, 0.8]}
    subjects: [co2a0000365, co2a0000369, co2a0000371, co2a0000375, co2a0000377, co2c0000337,
      co2c0000339, co2c0000341, co2c0000345, co2c0000347]
    overrides: {recipe.channels: [Fz, C3, Cz, C4, P7, P3, Pz, P4, P8, PO7, Oz, PO8]}
  - <<: *evoked
    data: eegmmidb
    task: {name: cue, paradigm: p300, classes: {left_hand: left_hand, right_hand: right_hand}}
    subjects: &people [S028, S029, S030, S031, S032, S033, S034, S035, S036, S037, S038, S039, S040,
      S041, S042, S043, S044, S045, S046, S047, S048, S049, S050, S051, S052, S053, S054, S055, S056,
      S057]
    overrides: {recipe.channels: [P7, P3, Pz, P4, P8, PO7, PO3, POz, PO4, PO8, O1, Oz, O2]}
  - <<: *evoked
    data: eegmmidb
    task: {base: left-right, name: late-imagery, window: [1, 4]}
    subjects: *people
    rivals: [fb-ts-lr, ts-lr]
    overrides: {recipe.channels: [FC5, FC1, FC2, FC6, C3, Cz, C4, CP5, CP1, CP2, CP6, O1, O2]}
  - &flicker
    <<: *evoked
    data: mtc-ssvep
    task: {name: ssvep, paradigm: ssvep, classes: {7: 7, 8: 8, 10: 10, 13: 13}, window: [1, 6.9]}
    subjects: [S1, S3, S9, S11, S15, S17, S19]
    rivals: [fbcca]
    trials_per_class: [5]
  - <<: *flicker
    data: kalunga2016
    task: {name: ssvep, paradigm: ssvep, classes: {13: 2, 17: 4, 21: 3}, window: [2, 3]}
    subjects: null
