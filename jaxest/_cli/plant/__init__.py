"""A plant's live signals, by MQTT or OPC UA, in the place of the files under `--follow`."""
