# Imagined left hand against right hand.
paradigm: motor-imagery
classes:
  left_hand: [left_hand]
  right_hand: [right_hand]
