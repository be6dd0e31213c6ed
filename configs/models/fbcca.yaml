# Filter-bank CCA (Chen et al. 2015), with each frequency's usual correlation taken off.
pipeline:
  fbcca: {n_harmonics: 3}
bands: harmonics
recipe: {notch: true}
alignment: {noise: true}
