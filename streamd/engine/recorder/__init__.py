"""What the recorder keeps of the engine's steps, and the arithmetic of its summaries and charts."""
