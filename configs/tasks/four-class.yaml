# The four imagined movements of BCI Competition IV 2a.
paradigm: motor-imagery
classes:
  left_hand: [left_hand]
  right_hand: [right_hand]
  feet: [feet]
  tongue: [tongue]
