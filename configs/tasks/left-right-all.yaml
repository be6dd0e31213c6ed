# Left against right, imagined and executed together, as PhysioNet's data has both.
paradigm: motor-imagery
classes:
  left_hand: [left_hand, left_hand_executed]
  right_hand: [right_hand, right_hand_executed]
