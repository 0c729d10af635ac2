"""Set a model beside measurements, and fit its parameters to them."""
