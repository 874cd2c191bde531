"""The recipe for the network behind `snr_db`."""
