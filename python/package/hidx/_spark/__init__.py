"""What `hidx.spark` runs on the executors."""
