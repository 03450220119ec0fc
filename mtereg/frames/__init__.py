"""From users' tables to checked columns."""
