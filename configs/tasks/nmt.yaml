# NMT has the same labels as TUAB.
base: tuab
