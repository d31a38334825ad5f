"""From bytes to calibrated signals: EDF, and the formats of MNE."""
