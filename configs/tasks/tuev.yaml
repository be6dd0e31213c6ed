# TUEV's six kinds of event, each with 2 s before and after it.
paradigm: intervals
classes: {spsw: spsw, gped: gped, pled: pled, eyem: eyem, artf: artf, bckg: bckg}
window: [-2, 3]
