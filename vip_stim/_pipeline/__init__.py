"""From checked inputs to maps and candidates: the one path that every job and trial shares."""
