# Five stages of sleep, in epochs of 30 s, in ISRUC.
base: hmc
