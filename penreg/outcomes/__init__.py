"""What differs between kinds of model: how the response is read, its loss and its mean."""
