"""What a model and its results share: the data object, and the way from arguments to the numbers of a fit."""
