"""The three papers' tables and figures, with the printed value beside ours."""
