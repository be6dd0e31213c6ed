# Imagined both hands against feet.
paradigm: motor-imagery
classes:
  hands: [hands, both_hand, both_hands]
  feet: [feet]
