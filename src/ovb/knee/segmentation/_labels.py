"""The values in a label image."""

FEMUR, TIBIA, CARTILAGE = 1, 2, 3
TIBIAL_CARTILAGE = 4  # Only where the plates are kept apart; 3 is then the femur's cartilage.
OTHER = 4  # Only in seeds: tissue that is none of the three.
