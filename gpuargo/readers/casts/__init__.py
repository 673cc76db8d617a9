"""Archives of ships' casts and other profiles, each read by its own flags."""
