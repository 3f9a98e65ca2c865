"""How cells become features and labels."""
