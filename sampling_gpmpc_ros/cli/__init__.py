"""The gpmpc command."""
