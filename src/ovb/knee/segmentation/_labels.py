"""The values in a label image."""

FEMUR, TIBIA, CARTILAGE = 1, 2, 3
OTHER = 4  # Only in seeds: tissue that is none of the three.
