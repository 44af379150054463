"""Trials on hidden stretches, which score the model and calibrate its bands."""
