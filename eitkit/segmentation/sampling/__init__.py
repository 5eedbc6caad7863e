"""The posterior over shapes: their number, their kinds, their places and their outlines."""
