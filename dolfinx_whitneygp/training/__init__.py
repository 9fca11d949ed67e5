"""Training: the basis, the bilevel stage, the flux law and its calibration."""
