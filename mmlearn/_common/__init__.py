"""What all estimators share: checks of parameters and data, and their base classes."""
