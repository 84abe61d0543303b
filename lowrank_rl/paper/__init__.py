"""The paper's LoRa-PI and LoRa-VI, on fresh samples."""
