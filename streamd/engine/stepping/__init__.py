"""The compiled loop that takes a batch's steps."""
