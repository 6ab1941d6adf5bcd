"""A file or folder for each value of `res.method`. They see the data only through an objective."""
