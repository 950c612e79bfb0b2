"""A channel's trend: sliding windows of its readings, and the curve through them."""
