"""From `setting=value` overrides and YAML files to checked settings, through Hydra."""
