"""The public functions, and the driver that they share."""
