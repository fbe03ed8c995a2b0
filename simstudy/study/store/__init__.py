"""A study's folder on disk: the fits, the manifest that describes them, and reading them back."""
