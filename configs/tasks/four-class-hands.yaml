# The four imagined movements of PhysioNet's data.
paradigm: motor-imagery
classes:
  left_hand: [left_hand]
  right_hand: [right_hand]
  feet: [feet]
  hands: [hands, both_hand, both_hands]
