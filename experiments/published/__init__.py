"""The published solver's behaviour, as plug-in methods; see `docs/reproducing.md`."""
