# Imagined left hand, right hand and feet.
paradigm: motor-imagery
classes:
  left_hand: [left_hand]
  right_hand: [right_hand]
  feet: [feet]
