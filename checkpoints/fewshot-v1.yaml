# How fewshot-v1 was trained, with no labels. `shards` holds raw shards of these three data sets.
#   neurofm pretrain --config checkpoints/fewshot-v1.yaml --out runs/fewshot-v1
base: fewshot-small
data: [shards/eegmmidb, shards/eegmat, shards/muse-cueing]
weights: [0.75, 0.13, 0.12]
# Everyone else in these data sets is kept for testing.
subjects: [
  S006, S007, S008, S009, S010, S011, S012, S013, S014, S015, S016, S017, S018, S019, S020, S021,
  S022, S023, S024, S025, S026, S027, S028, S029, S030, S031, S032, S033, S034, S035, S036, S037,
  S038, S039, S040, S041, S042, S043, S044, S045, S046, S047, S048, S049, S050, S051, S052, S053,
  S054, S055, S056, S057, S058, S059, S060, S061, S062, S063, S064, S065, S066, S067, 06, 07, 08,
  09, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 101, 102, 103, 104,
  105, 106, 108, 109, 110, 111, 112, 202, 203, 204, 205, 207, 208, 209, 210, 211, 301, 302, 303,
  304, 305, 306, 307, 308, 309, 1101, 1102, 1103, 1104, 1105, 1106, 1107, 1108, 1109, 1110, 1201,
  1202, 1203, 1205, 1206, 1209, 1210, 1211, 1215, 1301, 1302, 1308, 1311, 1313, 1401, 1402, 1403,
  1404, 1405, 1407, 1408, 1410, 1411, 1412, 1413, 1414, 1415, 1416]
pretraining:
  val_share: 0
