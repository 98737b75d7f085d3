"""Femur, tibia and cartilage from one DESS scan, by seeded region growing."""
