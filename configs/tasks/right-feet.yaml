# Imagined right hand against feet.
paradigm: motor-imagery
classes:
  right_hand: [right_hand]
  feet: [feet]
