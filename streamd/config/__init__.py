"""Settings: their models, and how a file becomes them."""
