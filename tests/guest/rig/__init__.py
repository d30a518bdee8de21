"""What the cases are built from. All of it runs inside the guest."""
