"""How well a fit predicts some rows: error, discrimination and calibration."""
