"""The models of the type: each is fitted, checked and described."""
