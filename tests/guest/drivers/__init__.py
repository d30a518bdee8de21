"""Cases on the real igb and virtio-net drivers, in zero copy. Times here are real and coarse."""
