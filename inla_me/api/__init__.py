"""The public classes and functions: thin methods over the layers below."""
