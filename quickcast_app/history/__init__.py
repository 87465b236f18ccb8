"""The history of rates: one format and one recorder, for the controller and the simulator."""
