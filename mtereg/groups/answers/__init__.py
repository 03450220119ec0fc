"""The methods of `GroupMTEResult`, by their job."""
