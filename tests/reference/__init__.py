"""The truth that the engines are tested against. It shares only the spec with them."""
